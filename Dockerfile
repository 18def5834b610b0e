FROM python:3.11-slim AS build
# Name PyTorch's index of CPU builds here to leave several GB of CUDA out of the image.
ARG PIP_EXTRA_INDEX_URL
WORKDIR /source
COPY . .
RUN python -m venv /opt/rmstore \
    && /opt/rmstore/bin/pip install --no-cache-dir -c constraints.txt ".[cluster]"

FROM python:3.11-slim
COPY --from=build /opt/rmstore /opt/rmstore
RUN useradd --create-home --uid 1000 rmstore && install -d -o rmstore /var/cache/rmstore
# The package is read-only, so compiled kernels are cached where a volume can keep them.
ENV PATH=/opt/rmstore/bin:$PATH NUMBA_CACHE_DIR=/var/cache/rmstore
USER rmstore
WORKDIR /home/rmstore
EXPOSE 8000
ENTRYPOINT ["rmstore"]
CMD ["serve", "--host", "0.0.0.0"]
