# From the root of the repository: docker build -f ops/Dockerfile -t freshbound .

# The slim image has no make, which jemalloc needs.
FROM rust:1.95-trixie AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --package freshbound \
    && cp target/release/freshbound /usr/local/bin/

FROM debian:trixie-slim
# The authorities that S3 and other origins are checked against.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/local/bin/freshbound /usr/local/bin/
# A new volume takes this folder's owner.
RUN install -d -m 700 -o 7400 -g 7400 /var/lib/freshbound
# By number, so that Kubernetes can tell that it is not root.
USER 7400:7400
VOLUME /var/lib/freshbound
EXPOSE 7400 7600
ENTRYPOINT ["freshbound"]
# A cluster of one. It does not start without FRESHBOUND_TOKEN.
CMD ["serve", "--data-dir=/var/lib/freshbound/data", \
    "--listen=0.0.0.0:7400", "--advertise=127.0.0.1:7400", "--http-listen=0.0.0.0:7600"]
