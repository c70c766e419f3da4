# The control plane. From the repository's root: docker build -f deploy/Dockerfile -t keygate .
# This file has not been run.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN make build

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /data
COPY --from=build /source/dist/keygate /usr/local/bin/keygate
USER 65532:65532
ENV KEYGATE_DATA=/data KEYGATE_LISTEN=0.0.0.0:7400
VOLUME /data
EXPOSE 7400
ENTRYPOINT ["keygate"]
CMD ["serve"]
