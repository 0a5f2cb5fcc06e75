// What the other scripts share. Users' text reaches the page only as textContent.

const ARRAY_TYPES = {
  u1: Uint8Array,
  u2: Uint16Array,
  u4: Uint32Array,
  i4: Int32Array,
  f4: Float32Array,
  f8: Float64Array,
};

// Returns the typed array that Python packed as its type and its bytes in base 64.
function unpack([type, base64]) {
  const characters = atob(base64);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new ARRAY_TYPES[type](bytes.buffer);
}

function createElement(tag, text = "", className = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  if (className) element.className = className;
  return element;
}

function range(length) {
  return Array.from({ length }, (_, i) => i);
}

function clamp(value, lowest, highest) {
  return Math.min(Math.max(value, lowest), highest);
}

// Returns a text without its accents and its case, as a search compares it.
function folded(text) {
  return text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
}

function searchWords(query) {
  return folded(query).split(/\s+/).filter(Boolean);
}
