# The auctioneer and Mosquitto, with TLS and access rules. Run ./add-users first.
services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    working_dir: /mosquitto
    restart: unless-stopped
    ports:
      # Only the clients' listener is published. Drop the address to let other machines in.
      - "127.0.0.1:8883:8883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./clients.acl:/mosquitto/clients.acl:ro
      - ./auctioneer.acl:/mosquitto/auctioneer.acl:ro
      - ./secrets/server.crt:/mosquitto/secrets/server.crt:ro
      - ./secrets/server.key:/mosquitto/secrets/server.key:ro
      - ./secrets/clients.passwords:/mosquitto/secrets/clients.passwords:ro
      - ./secrets/auctioneer.passwords:/mosquitto/secrets/auctioneer.passwords:ro
      - sessions:/mosquitto/data

  auctioneer:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    depends_on: [mosquitto]
    restart: unless-stopped
    stop_grace_period: 15s
    read_only: true
    cap_drop: [ALL]
    environment:
      STREAMAUCTION_BROKER: mqtts://mosquitto:8884
      STREAMAUCTION_USERNAME: auctioneer
      STREAMAUCTION_PASSWORD_FILE: /run/secrets/password
      STREAMAUCTION_CA_FILE: /run/secrets/ca
    secrets: [password, ca]
    ports:
      - "127.0.0.1:8642:8642"
    tmpfs: [/tmp]
    volumes:
      - journal:/data

secrets:
  password:
    file: ./secrets/auctioneer.password
  ca:
    file: ./secrets/ca.crt

volumes:
  journal:
  sessions:
