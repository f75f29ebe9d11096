# From the checkout's top: docker build -f deploy/docker/Dockerfile --target agent .
# BASE is any glibc image with Python 3.11 to 3.14 and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ARG TORCHVISION=
COPY . /source
RUN /source/deploy/install-packages /opt/vitalfed

FROM ${BASE} AS base
COPY --from=build /opt/vitalfed /opt/vitalfed
ENV PATH=/opt/vitalfed/bin:$PATH HOME=/tmp USER=vitalfed PYTHONUNBUFFERED=1
RUN mkdir /state /runs && chown 1000:1000 /state /runs
USER 1000:1000
ENTRYPOINT ["vitalfed"]

FROM base AS coordinator
COPY deploy/docker/prepare.py /opt/vitalfed/prepare.py
WORKDIR /runs
EXPOSE 9443 9444
HEALTHCHECK --interval=10s --start-period=60s CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1', 9444, timeout=5); c.request('GET', '/health'); sys.exit(c.getresponse().status != 200)"]
CMD ["server", "--help"]

FROM base AS agent
WORKDIR /state
HEALTHCHECK --interval=20s --start-period=120s CMD ["sh", "-c", "find /tmp/heartbeat -mmin -1 | grep -q ."]
CMD ["agent", "/state/site.kit", "--data", "/data", "--state", "/state", "--heartbeat", "/tmp/heartbeat"]
