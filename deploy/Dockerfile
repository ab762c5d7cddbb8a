# Build it from the project's root: docker build -f deploy/Dockerfile -t streamauction:1.2.0 .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY streamauction streamauction
# The extra brings the solver that campaigns with `vcg` need.
RUN python -m venv /opt/streamauction \
    && /opt/streamauction/bin/pip install --no-cache-dir ".[analysis]"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home streamauction \
    && install -d -o streamauction -g streamauction -m 700 /data
COPY --from=build /opt/streamauction /opt/streamauction
ENV PATH=/opt/streamauction/bin:$PATH \
    STREAMAUCTION_DATA=/data \
    STREAMAUCTION_HTTP=0.0.0.0:8642
# A number, so that Kubernetes can see that it is not root.
USER 10001:10001
VOLUME /data
EXPOSE 8642
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8642/readyz')"]
ENTRYPOINT ["streamauction"]
CMD ["serve"]
