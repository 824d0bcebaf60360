# Three replicas with TLS, which form a cluster by themselves:
#
#   docker compose -f deploy/compose.yaml up --detach
#   docker compose -f deploy/compose.yaml exec rla1 rla status
name: rla

x-replica: &replica
  image: rla:1.1.0
  pull_policy: never
  restart: unless-stopped
  read_only: true
  healthcheck:  # readiness, for services that depend on a replica
    # For a shell, since podman would split the items of a list at their spaces.
    test: >-
      python -c "import http.client, sys; c = http.client.HTTPConnection('127.0.0.1:9401');
      c.request('GET', '/ready'); sys.exit(c.getresponse().status != 200)"
  depends_on:
    certs:
      condition: service_completed_successfully

x-environment: &environment
  RLA_FOUNDERS: rla1:7401,rla2:7401,rla3:7401
  RLA_REPLACE_SELF: "1"  # a replica that has lost its volume takes its place again
  RLA_CLUSTER: rla1:7401,rla2:7401,rla3:7401  # for commands run in the container
  RLA_TLS_CA: /etc/rla/ca.pem

services:
  # It keeps the certificates that are there, so it can run at every start.
  certs:
    image: rla:1.1.0
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [certs, /etc/rla, rla1, rla2, rla3]
    healthcheck:
      disable: true
    volumes:
      - certs:/etc/rla

  rla1:
    <<: *replica
    environment:
      <<: *environment
      RLA_ADVERTISE: rla1:7401
      RLA_TLS_CERT: /etc/rla/rla1.pem
      RLA_TLS_KEY: /etc/rla/rla1.key
    volumes:
      - data1:/var/lib/rla
      - certs:/etc/rla:ro

  rla2:
    <<: *replica
    environment:
      <<: *environment
      RLA_ADVERTISE: rla2:7401
      RLA_TLS_CERT: /etc/rla/rla2.pem
      RLA_TLS_KEY: /etc/rla/rla2.key
    volumes:
      - data2:/var/lib/rla
      - certs:/etc/rla:ro

  rla3:
    <<: *replica
    environment:
      <<: *environment
      RLA_ADVERTISE: rla3:7401
      RLA_TLS_CERT: /etc/rla/rla3.pem
      RLA_TLS_KEY: /etc/rla/rla3.key
    volumes:
      - data3:/var/lib/rla
      - certs:/etc/rla:ro

volumes:
  certs:
  data1:
  data2:
  data3:
