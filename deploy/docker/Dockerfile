# Build from the top of the project: docker build -f deploy/docker/Dockerfile -t millpond .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --path . --root /built

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /nonexistent --shell /usr/sbin/nologin millpond \
    && install -d -o millpond -g millpond /var/cache/millpond
COPY --from=build /built/bin/millpond /usr/local/bin/millpond
COPY deploy/docker/millpond.toml /etc/millpond/millpond.toml
USER 10001:10001
VOLUME /var/cache/millpond
EXPOSE 3128 9128
HEALTHCHECK CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9128; printf 'GET /healthz HTTP/1.0\\r\\n\\r\\n' >&3; head -n 1 <&3 | grep -q ' 200 '"]
ENTRYPOINT ["millpond"]
CMD ["serve", "--config", "/etc/millpond/millpond.toml"]
