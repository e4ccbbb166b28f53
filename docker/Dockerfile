# Build from the repository's root: docker build -f docker/Dockerfile -t safebeam .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/safebeam && /opt/safebeam/bin/pip install --no-cache-dir ".[metrics]"

FROM python:3.11-slim-bookworm
# The owner of the key files, which nobody else can read.
ARG SAFEBEAM_UID=1000
COPY --from=build /opt/safebeam /opt/safebeam
RUN install -d -o "$SAFEBEAM_UID" /cache /data
ENV PATH="/opt/safebeam/bin:$PATH" \
    HOME=/data \
    SAFEBEAM_CACHE_DIR=/cache \
    SAFEBEAM_HEALTH=tcp://127.0.0.1:5555
USER $SAFEBEAM_UID
WORKDIR /data
# Another kind of processor than the builder's compiles again, into the volume.
RUN safebeam compile
VOLUME /cache
EXPOSE 5555
# The start period covers such a compile. Under CURVE, SAFEBEAM_KEY names the controller's key.
HEALTHCHECK --interval=30s --timeout=15s --start-period=180s \
    CMD ["sh", "-c", "safebeam health --connect \"$SAFEBEAM_HEALTH\" ${SAFEBEAM_KEY:+--key \"$SAFEBEAM_KEY\"}"]
CMD ["safebeam", "serve"]
