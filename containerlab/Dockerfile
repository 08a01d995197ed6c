# The image that the labs name. scripts/image builds it, with the `routerd` binary as the context.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ethtool iproute2 iputils-ping libelf1 openssl openvswitch-common procps python3-os-ken tcpdump traceroute zlib1g \
    && rm -rf /var/lib/apt/lists/*

COPY routerd /usr/local/bin/routerd
# A base whose C library is too old for the binary fails here, and not in a lab.
RUN routerd --version

# Not an ENTRYPOINT: a host in a lab replaces it with `cmd: sleep infinity`.
CMD ["routerd", "run", "-c", "/etc/routerd/routerd.toml"]
