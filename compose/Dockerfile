# From the repository's root: docker build -f compose/Dockerfile -t rowcall:0.1.0 .
FROM node:22.20.0-alpine3.22 AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json tsconfig.build.json ./
COPY src src
COPY scripts/bundle.ts scripts/
RUN npm run build
# Embedded ClickHouse is optional, and ten times the size of the rest.
RUN npm ci --omit=dev --omit=optional --ignore-scripts --no-audit --no-fund
# Such as "pg mysql2". They go where Node looks next.
ARG DRIVERS=""
RUN mkdir -p /drivers/node_modules && [ -z "$DRIVERS" ] || npm install --prefix /drivers --ignore-scripts --no-audit --no-fund --no-save $DRIVERS

FROM node:22.20.0-alpine3.22
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /drivers/node_modules /node_modules
COPY --from=build /app/dist dist
COPY package.json ./
COPY assets assets
COPY schemas schemas
# A named volume takes this folder's owner. The answer log is here, so mount a volume that outlives the container.
RUN mkdir /data && chown 1000:1000 /data
VOLUME /data
ENV ROWCALL_DATA_DIR=/data
USER 1000:1000
EXPOSE 8470
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["--help"]
