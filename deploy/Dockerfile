# deki-dist with Ray and DOLFINx, for Linux x86-64. From the checkout:
#
#   docker build --file deploy/Dockerfile --tag deki-dist .
#
# Add your simulator's programs and libraries in an image built on this one.
FROM python:3.12-slim-bookworm

# DOLFINx compiles its forms at run time. KubeRay's health probes use wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /opt/deki-dist/
COPY deki_dist /opt/deki-dist/deki_dist
COPY simulators /opt/deki-dist/simulators
# kuberay.yaml names the same version of Ray.
RUN pip install --no-cache-dir "/opt/deki-dist[darcy]" "ray==2.61.0"

RUN useradd --create-home --uid 1000 deki
USER deki
WORKDIR /home/deki
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["deki", "--help"]
