//! Terminates TLS, choosing a certificate by SNI.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

pub(crate) fn server_config(
    certificates: Vec<Arc<CertifiedKey>>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(super::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(ByName::new(certificates)));
    config.alpn_protocols = [&b"h2"[..], b"http/1.1", b"http/1.0"].map(Vec::from).into();
    config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
    Ok(Arc::new(config))
}

#[derive(Debug)]
struct ByName {
    /// Wildcards are listed as they are written, with their `*`.
    named: HashMap<String, Vec<Arc<CertifiedKey>>>,
    all: Vec<Arc<CertifiedKey>>,
}

impl ByName {
    fn new(all: Vec<Arc<CertifiedKey>>) -> Self {
        let mut named = HashMap::<_, Vec<_>>::new();
        for certificate in &all {
            let leaf = certificate.cert.first().map(webpki::EndEntityCert::try_from);
            for name in leaf.iter().flatten().flat_map(|leaf| leaf.valid_dns_names()) {
                named.entry(name.to_ascii_lowercase()).or_default().push(certificate.clone());
            }
        }
        Self { named, all }
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default();
        let wildcard = name.split_once('.').map(|(_, domain)| format!("*.{domain}"));
        let matching = [Some(name), wildcard.as_deref()].map(|name| self.named.get(name?));
        // A name may have both an ECDSA and an RSA certificate, and a client only one of the two.
        let usable =
            |own: &&Arc<CertifiedKey>| own.key.choose_scheme(hello.signature_schemes()).is_some();
        matching.into_iter().flatten().flatten().chain(&self.all).find(usable).cloned()
    }
}
