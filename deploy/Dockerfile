# From the top of the repository:
#   docker build -f deploy/Dockerfile -t ringway .
#   docker run -p 8080:8080 -v "$PWD/etc:/etc/ringway:ro" ringway
# The directory holds config.toml, whose listener must be on 0.0.0.0.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/ringway /usr/local/bin/ringway
WORKDIR /etc/ringway
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/ringway"]
CMD ["run", "--watch"]
