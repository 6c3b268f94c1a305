//! `txn listen`: lets peers call this node, and joins it to a cluster.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{self, PathBuf};

use clap::ValueHint;
use libtx::services::cm::{self, EtcdSettings, Joining, Listening};
use libtx::text::show_path;
use libtx::{Error, Result};

use crate::support::{self, output::say};

const DEFAULT_PREFIX: &str = "/txn";
const ETCD_PORT: u16 = 2379;

#[derive(clap::Args)]
pub struct Options {
    /// HOST:PORT, such as 0.0.0.0:7420. Port 0 takes a free one, and keeps it
    #[arg(value_name = "ADDRESS", required_unless_present = "off")]
    address: Option<String>,
    /// Let every peer read and change DIR and all that is in it; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    export: Vec<PathBuf>,
    /// Let every peer run commands here, which gives it this account
    #[arg(long)]
    allow_exec: bool,
    /// Stop listening
    #[arg(long, conflicts_with_all = ["address", "export", "allow_exec", "etcd"])]
    off: bool,
    #[command(flatten, next_help_heading = "Cluster")]
    cluster: Cluster,
}

#[derive(clap::Args)]
struct Cluster {
    /// Join the cluster in this etcd, or found one if it has none
    #[arg(long, value_name = "URL[,URL...]", value_delimiter = ',', value_parser = parse_url)]
    etcd: Vec<String>,
    /// Be among the members that this word stands for; may be repeated
    #[arg(long, value_name = "LABEL", requires = "etcd", value_delimiter = ',', value_parser = parse_name)]
    label: Vec<String>,
    /// What to be called if this founds the cluster [default: the host name]
    #[arg(long, requires = "etcd", value_parser = parse_name)]
    name: Option<String>,
    /// HOST:PORT at which the other members reach this one [default: where it listens]
    #[arg(long, value_name = "ADDRESS", requires = "etcd", value_parser = parse_address)]
    advertise: Option<String>,
    /// What the cluster's keys in etcd start with [default: /txn]
    #[arg(long, value_name = "PREFIX", requires = "etcd")]
    etcd_prefix: Option<String>,
    /// The authority that has signed etcd's certificates, as PEM [default: the system's]
    #[arg(long, value_name = "FILE", requires = "etcd", value_hint = ValueHint::FilePath)]
    etcd_ca: Option<PathBuf>,
    /// The certificate to show to etcd, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_key"], value_hint = ValueHint::FilePath)]
    etcd_cert: Option<PathBuf>,
    /// That certificate's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "etcd_cert", value_hint = ValueHint::FilePath)]
    etcd_key: Option<PathBuf>,
    /// The user as whom to log in to etcd
    #[arg(long, value_name = "USER", requires_all = ["etcd", "etcd_password_file"])]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user", value_hint = ValueHint::FilePath)]
    etcd_password_file: Option<PathBuf>,
}

pub fn run(Options { address, export, allow_exec, cluster, .. }: Options) -> Result<u8> {
    let resolve = |directory: &PathBuf| {
        let doing = format!("cannot export {}", show_path(directory));
        directory.join("").canonicalize().map(Into::into).map_err(Error::io(doing))
    };
    let exports = export.iter().map(resolve).collect::<Result<_>>()?;
    let cluster = (!cluster.etcd.is_empty()).then(|| cluster.into_joining()).transpose()?;
    let wanted =
        address.map(|address| Listening { address, allows_exec: allow_exec, exports, cluster });
    cm::listen(&support::connect()?, wanted)?.iter().for_each(|remark| say(remark));
    Ok(0)
}

impl Cluster {
    fn into_joining(mut self) -> Result<Joining> {
        let has_tls_files = self.etcd_ca.is_some() || self.etcd_cert.is_some();
        for url in self.etcd.iter_mut().filter(|url| !url.contains("://")) {
            url.insert_str(0, if has_tls_files { "https://" } else { "http://" });
        }
        if has_tls_files && self.etcd.iter().any(|url| url.starts_with("http://")) {
            let message = "--etcd-ca and --etcd-cert are for TLS: write each URL with https://";
            return Err(libtx::Failure::mistake(message).into());
        }
        // Links stay as they are, so that a renewed certificate is found.
        let file = |path: Option<PathBuf>| -> Result<Option<OsString>> {
            let absolute = path.map(path::absolute).transpose();
            Ok(absolute.map_err(Error::io("cannot find a file for etcd"))?.map(Into::into))
        };
        let etcd = EtcdSettings {
            urls: self.etcd,
            prefix: self.etcd_prefix.unwrap_or(DEFAULT_PREFIX.into()),
            authority: file(self.etcd_ca)?,
            certificate: file(self.etcd_cert)?.zip(file(self.etcd_key)?),
            user: self.etcd_user.zip(file(self.etcd_password_file)?),
        };
        Ok(Joining { etcd, name: self.name, labels: self.label, advertised: self.advertise })
    }
}

fn parse_url(text: &str) -> Result<String, &'static str> {
    let text = text.trim().trim_end_matches('/');
    let rest =
        ["http://", "https://"].into_iter().find_map(|it| text.strip_prefix(it)).unwrap_or(text);
    let has_port = rest.contains(':') && !rest.ends_with(']');
    let port = if has_port { String::new() } else { format!(":{ETCD_PORT}") };
    match cm::is_address(&format!("{rest}{port}")) && !rest.contains(['/', '@']) {
        true => Ok(format!("{text}{port}")),
        false => Err(
            "it has the form http://HOST:PORT or https://HOST:PORT; for a user, see --etcd-user",
        ),
    }
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    let rule = "it starts with a letter or digit, and has up to 63 of those, `-`, `_` and `.`";
    cm::is_peer_name(text).then(|| text.into()).ok_or(rule)
}

fn parse_address(text: &str) -> Result<String, &'static str> {
    let is_vague =
        text.ends_with(":0") || text.parse().is_ok_and(|it: SocketAddr| it.ip().is_unspecified());
    (cm::is_address(text) && !is_vague)
        .then(|| text.into())
        .ok_or("it is one HOST:PORT that others can call")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gets_etcds_port_and_may_hold_nothing_but_an_address() {
        for (typed, taken) in [
            ("https://db/", "https://db:2379"),
            (" 10.0.0.1:1", "10.0.0.1:1"),
            ("http://[::1]", "http://[::1]:2379"),
        ] {
            assert_eq!(parse_url(typed).unwrap(), taken);
        }
        for typed in ["", "ftp://db:1", "http://db:x", "http://me:secret@db:1", "http://db:1/v3"] {
            assert!(parse_url(typed).is_err(), "{typed}");
        }
    }
}
