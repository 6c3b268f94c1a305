//! The client of etcd, for threads that may wait. It keeps to one member, and turns to the next when that fails.

use std::ffi::OsStr;
use std::fs;
use std::future::poll_fn;
use std::path::Path;
use std::pin::Pin;
use std::time::Duration;

use etcdrs::client::{Delete, Get, Put};
use etcdrs::client::{TransactionCheck, TransactionCheckOp, TransactionOp, TransactionOpResponse};
use etcdrs::{Client, LeaseId, Revision};
use futures_core::Stream;
use libtx::services::cm::EtcdSettings;
use libtx::text::{show, show_path};
use libtx::{Error, Failure};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::exchange::{Check, Exchange, Operation, Response};

/// For one member. Two of these must fit in a lease.
const PATIENCE: Duration = Duration::from_millis(1500);
/// etcd's leader extends it when it is elected.
const LEASE: Duration = Duration::from_secs(4);
const SYSTEM_AUTHORITIES: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];

pub struct Etcd {
    pub settings: EtcdSettings,
    /// How many have failed, and the one in use. Each is made anew, and so reads its files and logs in again.
    client: Mutex<(usize, Option<Client>)>,
    runtime: Runtime,
}

pub struct Record {
    /// What follows the directory that was listed.
    pub name: String,
    pub value: String,
    pub revision: i64,
}

type Trouble = Box<dyn std::error::Error>;

impl Etcd {
    /// This does not connect.
    pub fn new(settings: EtcdSettings) -> Result<Self, Failure> {
        let runtime =
            Builder::new_multi_thread().worker_threads(1).thread_name("etcd").enable_all().build();
        let runtime = runtime.map_err(Error::io("cannot start a thread"))?;
        Ok(Self { settings, client: Mutex::default(), runtime })
    }

    pub fn key(&self, key: &str) -> String {
        format!("{}/{key}", self.settings.prefix.trim_end_matches('/'))
    }

    /// After a failure it may have been done, or may be yet. It can be done twice.
    pub fn exchange(&self, exchange: &Exchange) -> Result<Response, Failure> {
        let check = |check: &Check| match check {
            Check::Below(key, value) => {
                TransactionCheck::value(self.key(key), TransactionCheckOp::Less, value.as_str())
            }
            Check::Unchanged(key, revision) => match Revision::new(*revision) {
                Some(revision) => {
                    let equal = TransactionCheckOp::Equal;
                    TransactionCheck::modified_revision(self.key(key), equal, revision)
                }
                None => TransactionCheck::not_present(self.key(key)),
            },
            Check::Absent(key) => TransactionCheck::not_present(self.key(key)),
        };
        let operation = |operation: &Operation| -> TransactionOp {
            match operation {
                Operation::Get(key) => Get::new(self.key(key)).into(),
                Operation::Put(key, value) => Put::new(self.key(key)).value(value.as_str()).into(),
                Operation::Lend(key, value, lease) => {
                    Put::new(self.key(key)).value(value.as_str()).lease(lease_id(*lease)).into()
                }
                Operation::Delete(key) => Delete::new(self.key(key)).into(),
                Operation::DeleteRange(from, to) => {
                    Delete::with_range(self.key(from)..self.key(to)).into()
                }
            }
        };
        self.ask(async |client| {
            let response = (client.transaction().when(exchange.when.iter().map(check)))
                .and_then(exchange.then.iter().map(operation))
                .or_else(exchange.otherwise.iter().map(operation))
                .commit()
                .await?;
            let value = |response: &TransactionOpResponse| match response {
                TransactionOpResponse::Get(found) => {
                    Some(found.as_ref().map(|it| text(it.value())))
                }
                _ => None,
            };
            Ok(Response {
                has_held: response.succeeded(),
                revision: response.revision().get(),
                values: response.responses().iter().filter_map(value).collect(),
            })
        })
    }

    /// All that is below `directory`, at one moment since the call began.
    pub fn list(&self, directory: &str) -> Result<Vec<Record>, Failure> {
        let prefix = self.key(&format!("{directory}/"));
        self.ask(async |client| {
            let mut found = Box::pin(client.list_prefix(prefix.as_str()).await?.into_stream());
            let mut records = Vec::new();
            while let Some(record) = next(&mut found).await.transpose()? {
                records.push(Record {
                    name: text(record.key().get(prefix.len()..).unwrap_or_default()),
                    value: text(record.value()),
                    revision: record.metadata().modified_revision.get(),
                });
            }
            Ok(records)
        })
    }

    /// Has `key` last for some seconds more. `held` is what the last call left: its lease and its value.
    pub fn lend(
        &self,
        key: &str,
        value: &str,
        held: &mut Option<(i64, String)>,
    ) -> Result<(), Failure> {
        let renew = async |client: &Client, lease| {
            let mut keeper = Box::pin(client.lease_keeper());
            keeper.keep_alive(lease_id(lease));
            let renewal = next(&mut keeper).await.ok_or("it closed the connection")??;
            Ok(renewal.info().ttl.is_some())
        };
        let lease = match held {
            Some((lease, old)) if self.ask(async |client| renew(client, *lease).await)? => {
                if old == value {
                    return Ok(());
                }
                *lease
            }
            _ => self.ask(async |client| {
                Ok(client.grant_lease().ttl(LEASE).await?.info().lease_id.get())
            })?,
        };
        self.exchange(&Exchange::always([Operation::Lend(key.into(), value.into(), lease)]))?;
        *held = Some((lease, value.into()));
        Ok(())
    }

    fn ask<T>(&self, request: impl AsyncFn(&Client) -> Result<T, Trouble>) -> Result<T, Failure> {
        let (urls, mut troubles) = (&self.settings.urls, Vec::new());
        for _ in 0..urls.len().max(2) {
            let (number, client) = self.client()?;
            let trouble = match client.and_then(|client| self.wait_for(request(&client))) {
                Ok(answer) => return Ok(answer),
                Err(trouble) => trouble,
            };
            let trouble = format!("{}: {trouble}", urls[number % urls.len()]);
            troubles.extend((!troubles.contains(&trouble)).then_some(trouble));
            let mut current = self.client.lock();
            if current.0 == number {
                *current = (number + 1, None);
            }
        }
        let troubles = show(troubles.join("; ").as_bytes());
        Err(Failure::fault(format!("etcd cannot be used ({troubles}): {}", remedy(&troubles))))
    }

    fn wait_for<T>(&self, answer: impl Future<Output = Result<T, Trouble>>) -> Result<T, String> {
        let answer = self.runtime.block_on(async { timeout(PATIENCE, answer).await });
        answer.map_err(|_| "it does not answer")?.map_err(|trouble| first_cause(&*trouble))
    }

    /// The inner error is the member's.
    fn client(&self) -> Result<(usize, Result<Client, String>), Failure> {
        let (number, client) = &mut *self.client.lock();
        if let Some(client) = client {
            return Ok((*number, Ok(client.clone())));
        }
        let url = &self.settings.urls[*number % self.settings.urls.len()];
        let mut made = Ok(self.connect(url, None)?);
        // Left to itself it logs in only when it is refused, and etcd takes a certificate's name as a user's.
        if let (Ok(first), Some(_)) = (&made, &self.settings.user) {
            match self.wait_for(async { Ok(first.authenticate().await?) }) {
                Ok(login) => made = Ok(self.connect(url, Some(login.into_token()))?),
                Err(trouble) if trouble.ends_with("authentication is not enabled") => {}
                Err(trouble) => made = Err(trouble),
            }
        }
        *client = made.clone().ok();
        Ok((*number, made))
    }

    fn connect(&self, url: &str, token: Option<String>) -> Result<Client, Failure> {
        let _inside = self.runtime.enter();
        let EtcdSettings { authority, certificate, user, .. } = &self.settings;
        let unfit = |trouble: &dyn std::error::Error| {
            let (url, cause) = (show(url.as_bytes()), first_cause(trouble));
            Failure::mistake(format!(
                "cannot use {url} ({cause}): check the options of `txn listen`"
            ))
        };
        let endpoint = Endpoint::from_shared(url.to_owned()).map_err(|it| unfit(&it))?;
        let mut endpoint = endpoint.connect_timeout(PATIENCE).tcp_nodelay(true);
        if url.starts_with("https://") {
            let system = SYSTEM_AUTHORITIES.into_iter().find(|path| Path::new(path).exists());
            let authority = authority.as_deref().or(system.map(OsStr::new)).ok_or_else(|| {
                Failure::mistake("this machine has no list of authorities: give --etcd-ca")
            })?;
            let mut tls = ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(read_certificate(authority)?));
            if let Some((certificate, key)) = certificate {
                tls = tls.identity(Identity::from_pem(read_certificate(certificate)?, read(key)?));
            }
            endpoint = endpoint.tls_config(tls).map_err(|it| unfit(&it))?;
        }
        let mut builder = Client::builder().add_endpoint(endpoint).retry_never();
        if let Some(token) = token {
            builder = builder.auth_token(token).map_err(|it| unfit(&it))?;
        } else if let Some((name, file)) = user {
            let password = text(&read(file)?);
            let password = password.trim_start_matches('\u{feff}').lines().next();
            builder = builder.credentials(name, password.unwrap_or_default());
        }
        builder.build().map_err(|it| unfit(&it))
    }
}

async fn next<S: Stream>(stream: &mut Pin<Box<S>>) -> Option<S::Item> {
    poll_fn(|context| stream.as_mut().poll_next(context)).await
}

fn lease_id(lease: i64) -> LeaseId {
    LeaseId::new(lease).expect("etcd has given it")
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

fn read(path: &OsStr) -> Result<Vec<u8>, Failure> {
    Ok(fs::read(path).map_err(Error::io(format!("cannot read {}", show_path(path.as_ref()))))?)
}

fn read_certificate(path: &OsStr) -> Result<Vec<u8>, Failure> {
    let problem = || format!("{} holds no certificate: give one as PEM", show_path(path.as_ref()));
    let is_pem = |bytes: &Vec<u8>| text(bytes).contains("-----BEGIN CERTIFICATE-----");
    Some(read(path)?).filter(is_pem).ok_or_else(|| Failure::mistake(problem()))
}

fn remedy(troubles: &str) -> &'static str {
    let has = |words| troubles.contains(words);
    if has("database space exceeded") {
        "compact and defragment it, and run `etcdctl alarm disarm`"
    } else if has("UnsupportedCertVersion") {
        "its certificate, and that of --etcd-cert, must be of X.509 version 3"
    } else if has("broken pipe") || has("alert") || has("connection reset") {
        "check that it runs, and whether it wants https://, or another --etcd-cert"
    } else {
        "check that most of its members run, and the options of `txn listen`"
    }
}

fn first_cause(trouble: &dyn std::error::Error) -> String {
    let Some(mut cause) = trouble.source() else { return trouble.to_string() };
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause
        .downcast_ref::<tonic::Status>()
        .map_or_else(|| cause.to_string(), |it| it.message().into())
}
