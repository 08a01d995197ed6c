#!/bin/sh
# Gives this router a certificate for all its addresses. Only for a lab: every router derives the
# same authority's key from a text that anyone can read here.
set -eu
cd /etc/routerd

# The head of an Ed25519 key in PKCS #8, and 32 bytes.
{
    printf '\060\056\002\001\000\060\005\006\003\053\145\160\004\042\004\040'
    echo "the federation lab" | openssl dgst -sha256 -binary
} | openssl pkey -inform DER -out ca.key
openssl req -x509 -key ca.key -subj /CN=federation-lab -out ca.pem

names=$(ip -4 -brief address show scope global | grep -o '[0-9][0-9.]*/' | sed 's|\(.*\)/|IP:\1|' | paste -sd,)
openssl req -x509 -newkey ed25519 -nodes -keyout own.key -subj "/CN=$(hostname)" -CA ca.pem -CAkey ca.key \
    -addext basicConstraints=CA:FALSE -addext "subjectAltName=$names" -out own.pem 2>/dev/null
echo "certified for $names"
