//! TLS towards the database, with as much checking as `sslmode` asks for.

use std::io;
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use libtx::services::postgres::{Encryption, Settings};
use libtx::text::show_path;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme,
    StreamOwned,
};

pub fn start(
    mut socket: TcpStream,
    settings: &Settings,
) -> io::Result<StreamOwned<ClientConnection, TcpStream>> {
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but is small and quick to build"
    )]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = Verifier {
        authorities: (settings.encryption >= Encryption::VerifyAuthority)
            .then(|| authorities(settings))
            .transpose()?,
        checks_name: settings.encryption == Encryption::VerifyName,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(io::Error::other)?.dangerous();
    let config = builder.with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
    let name = ServerName::try_from(settings.host.clone()).map_err(io::Error::other)?;
    let mut connection = ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?;
    while connection.is_handshaking() {
        connection.complete_io(&mut socket)?;
    }
    Ok(StreamOwned::new(connection, socket))
}

fn authorities(settings: &Settings) -> io::Result<Vec<CertificateDer<'static>>> {
    let path = Path::new(settings.authorities.as_deref().unwrap_or_default());
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    read.map_err(|error| {
        io::Error::other(format!(
            "cannot read certificates from {} ({error}): set sslrootcert",
            show_path(path)
        ))
    })
}

#[derive(Debug)]
struct Verifier {
    authorities: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(authorities) = &self.authorities {
            let certificate = ParsedCertificate::try_from(own)?;
            // One that has signed itself, and is listed, is its own authority.
            if !authorities.contains(own) {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(authorities.iter().cloned());
                verify_server_cert_signed_by_trust_anchor(
                    &certificate,
                    &roots,
                    chain,
                    now,
                    self.algorithms.all,
                )?;
            }
            self.checks_name.then(|| verify_server_name(&certificate, name)).transpose()?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.if_checking(|| crypto::verify_tls12_signature(message, own, signed, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.if_checking(|| crypto::verify_tls13_signature(message, own, signed, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Verifier {
    /// A signature by a key that nobody vouches for proves nothing, and its certificate may be too old to parse.
    fn if_checking(
        &self,
        check: impl FnOnce() -> Result<HandshakeSignatureValid, rustls::Error>,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.authorities.is_some() { check() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}
