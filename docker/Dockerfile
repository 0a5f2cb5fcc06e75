FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY bigglmm /source/bigglmm
RUN pip install --no-cache-dir --only-binary :all: "/source[s3]" \
    && rm -r /source \
    && useradd --create-home bigglmm \
    && install -d -o bigglmm /data
COPY --chown=bigglmm pipelines/cluster.toml /data/
USER bigglmm
WORKDIR /data
CMD ["bigglmm", "--help"]
