//! A node's key, and TLS 1.3 between two such keys. There are no certificates (RFC 7250): a caller pins
//! the key of whom it calls, and a listener looks up the key that a caller has proved to have.

use std::fmt;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use libtx::Failure;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::Ed25519KeyPair;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
    DistinguishedName, ServerConfig, ServerConnection, SignatureScheme,
};
use serde::{Deserialize, Serialize};

/// What DER puts before the 32 bytes of an Ed25519 public key.
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// An Ed25519 public key, which is what a node is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(pub [u8; 32]);

impl Key {
    /// The opposite of [`fmt::Display`].
    pub fn parse(text: &str) -> Option<Self> {
        HEXLOWER.decode(text.as_bytes()).ok()?.try_into().ok().map(Self)
    }

    /// Enough to tell nodes apart, where nothing has to be proved.
    pub fn short(self) -> u64 {
        u64::from_be_bytes(*self.0.first_chunk().expect("it has 32 bytes"))
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        der.strip_prefix(PUBLIC_KEY_PREFIX)?.try_into().ok().map(Self)
    }

    /// The key that the other end has proved to have, once the handshake is over.
    pub fn of_peer(connection: &Connection) -> Option<Self> {
        Self::from_der(connection.peer_certificates()?.first()?)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&HEXLOWER.encode(&self.0))
    }
}

pub fn random_bytes() -> Result<[u8; 32], Failure> {
    let mut bytes = [0; 32];
    SystemRandom::new().fill(&mut bytes).map(|()| bytes).map_err(|_| no_randomness())
}

/// In PKCS #8.
pub fn new_private_key() -> Result<Vec<u8>, Failure> {
    let key = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new());
    Ok(key.map_err(|_| no_randomness())?.as_ref().to_vec())
}

fn no_randomness() -> Failure {
    Failure::fault("the kernel gives no random numbers: allow the getrandom system call")
}

pub struct Identity {
    pub key: Key,
    provider: Arc<CryptoProvider>,
    proof: Arc<CertifiedKey>,
    server: Arc<ServerConfig>,
}

impl Identity {
    pub fn new(private_key: &[u8]) -> Result<Self, Failure> {
        let set_up = || {
            #[allow(
                deprecated,
                reason = "it lacks post-quantum key exchange, but is small and quick to build"
            )]
            let provider = Arc::new(crypto::ring::default_provider());
            let private_key = PrivatePkcs8KeyDer::from(private_key.to_vec());
            let signer = provider.key_provider.load_private_key(private_key.into())?;
            let public = signer.public_key().map(|der| der.to_vec()).unwrap_or_default();
            let key = Key::from_der(&public).ok_or(CertificateError::BadEncoding)?;
            let proof = Arc::new(CertifiedKey::new(vec![public.into()], signer));
            let mut server = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&TLS13])?
                .with_client_cert_verifier(Arc::new(Check {
                    provider: provider.clone(),
                    pin: None,
                }))
                .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(
                    proof.clone(),
                )));
            server.send_tls13_tickets = 0;
            Ok::<_, rustls::Error>(Self { key, provider, proof, server: Arc::new(server) })
        };
        set_up().map_err(|error| Failure::fault(format!("the node's key cannot be used: {error}")))
    }

    pub fn as_listener(&self) -> Result<Connection, rustls::Error> {
        ServerConnection::new(self.server.clone()).map(Into::into)
    }

    pub fn as_caller_of(&self, peer: Key) -> Result<Connection, rustls::Error> {
        let check = Check { provider: self.provider.clone(), pin: Some(peer) };
        let proof = AlwaysResolvesClientRawPublicKeys::new(self.proof.clone());
        let mut client = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(check))
            .with_client_cert_resolver(Arc::new(proof));
        (client.resumption, client.enable_sni) = (Resumption::disabled(), false);
        let name = ServerName::try_from("txn").expect("it is a valid name");
        ClientConnection::new(Arc::new(client), name).map(Into::into)
    }
}

#[derive(Debug)]
struct Check {
    provider: Arc<CryptoProvider>,
    pin: Option<Key>,
}

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl Check {
    fn key(&self, der: &[u8]) -> Result<(), rustls::Error> {
        let key = Key::from_der(der).filter(|key| self.pin.is_none_or(|pin| pin == *key));
        key.map(drop).ok_or(CertificateError::ApplicationVerificationFailure.into())
    }

    fn signature(&self, message: &[u8], key: &[u8], signature: &DigitallySignedStruct) -> Signed {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signature, algorithms)
    }
}

/// What the two sides' traits have in common.
macro_rules! checks_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Signed {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            self.signature(message, key, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Check {
    checks_signatures!();

    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.key(key).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Check {
    checks_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.key(key).map(|()| ClientCertVerified::assertion())
    }
}
