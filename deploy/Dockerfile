# Build it from the root of the repository:  docker build -f deploy/Dockerfile -t rla:1.1.0 .
FROM python:3.13-slim AS build
COPY . /src
RUN python -m venv /opt/rla && /opt/rla/bin/pip install --no-cache-dir "/src[certs]"

FROM python:3.13-slim
COPY --from=build /opt/rla /opt/rla
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home rla \
    && install -d -o rla -g rla /var/lib/rla /etc/rla
USER 10001:10001
# An address with no host is on IPv4 and on IPv6, whichever the container has.
ENV PATH=/opt/rla/bin:$PATH \
    RLA_LISTEN=:7401 \
    RLA_METRICS=:9401 \
    RLA_DATA=/var/lib/rla/data
VOLUME /var/lib/rla
EXPOSE 7401 9401
# Liveness only, since some engines restart an unhealthy container, or hide its name.
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client, sys; c = http.client.HTTPConnection('127.0.0.1:9401'); c.request('GET', '/live'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["rla"]
CMD ["serve"]
