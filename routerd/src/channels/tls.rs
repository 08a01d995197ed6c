//! TLS in which both ends show a certificate from the configured authority.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use routerd_config::openflow::Tls;
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

#[derive(Clone)]
pub struct Security {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

impl Security {
    pub fn new(tls: &Tls) -> anyhow::Result<Self> {
        let certificates = |pem: &str| {
            CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>()
        };
        let chain = certificates(&tls.certificate).context("`certificate`")?;
        // The parser's own error may quote the file.
        let key = PrivateKeyDer::from_pem_slice(tls.key.expose())
            .map_err(|_| anyhow!("`key` is not an unencrypted private key"))?;
        let mut roots = RootCertStore::empty();
        certificates(&tls.authority)
            .context("`ca`")?
            .into_iter()
            .try_for_each(|root| roots.add(root))
            .context("`ca`")?;
        let roots = Arc::new(roots);
        #[expect(deprecated, reason = "the post-quantum provider is a large C library to build")]
        let crypto = Arc::new(ring::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto.clone()).build()?;
        let server = ServerConfig::builder_with_provider(crypto.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let client = ClientConfig::builder_with_provider(crypto)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    /// For a socket that is driven by hand.
    pub fn calling(&self, remote: IpAddr) -> io::Result<Connection> {
        ClientConnection::new(self.connector.config().clone(), remote.into())
            .map(Connection::from)
            .map_err(io::Error::other)
    }

    pub fn called(&self) -> io::Result<Connection> {
        ServerConnection::new(self.acceptor.config().clone())
            .map(Connection::from)
            .map_err(io::Error::other)
    }
}

/// TLS itself checks only the called end's name, so anyone whom the authority has signed for could
/// call as another.
pub fn check_caller(connection: &Connection, remote: IpAddr) -> io::Result<()> {
    let own = connection.peer_certificates().and_then(<[_]>::first);
    let parsed = own.and_then(|it| ParsedCertificate::try_from(it).ok());
    let named = parsed.and_then(|it| verify_server_name(&it, &remote.into()).ok());
    named.ok_or_else(|| io::Error::other(format!("TLS: its certificate does not name {remote}")))
}
