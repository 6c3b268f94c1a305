//! Connection URLs as libpq reads them, and the variables that lead a program to the proxy instead.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};

use libtx::Failure;
use libtx::services::postgres::{Door, Encryption, Settings};
use libtx::text::show;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode, utf8_percent_encode};

/// Each parameter that a URL may have, with the variable that gives its default.
const PARAMETERS: [(&str, &str); 9] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("dbname", "PGDATABASE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
];
/// They would lead a program past the proxy, or make it demand what that does not have.
const OVERRIDDEN: [&str; 8] = [
    "PGHOSTADDR",
    "PGSERVICE",
    "PGREQUIRESSL",
    "PGSSLROOTCERT",
    "PGSSLNEGOTIATION",
    "PGCHANNELBINDING",
    "PGREQUIREAUTH",
    "PGREQUIREPEER",
];
/// With a variable's name after it, it has the proxy's value for that, `=`, and the value from before.
const SAVED: &str = "TXN_OUTER_";
const SYSTEM_AUTHORITIES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

/// No error repeats the URL. `account` is the user's name, and `variable` reads the environment.
pub fn parse(
    url: &str,
    account: &str,
    variable: impl Fn(&str) -> Option<OsString>,
) -> Result<Settings, Failure> {
    let variable = |name| without_proxy(name, &variable);
    let defaults =
        PARAMETERS.iter().filter_map(|&(key, name)| Some((key, variable(name)?.into_vec())));
    let mut given = BTreeMap::from_iter(defaults);
    given.extend(split(url)?.into_iter().filter(|(_, value)| !value.is_empty()));
    let password = given.remove("password");
    let mut text = |key| {
        let value = given.remove(key).map(String::from_utf8).transpose();
        value.map_err(|_| wrong(&format!("its {key} is not UTF-8")))
    };
    let port = text("port")?.map_or(Ok(5432), |port| port.parse());
    let port = port
        .map_err(|_| wrong("its port is no number: in a password, write @ as %40 and / as %2F"))?;
    let socket = ["/var/run/postgresql", "/tmp"].into_iter().find(|it| Path::new(it).is_dir());
    let host = text("host")?.unwrap_or(socket.unwrap_or("localhost").into());
    if host.contains(',') {
        return Err(wrong("it has several hosts, and a prepared transaction is on one"));
    }
    let user = text("user")?.unwrap_or(account.into());
    let database = text("dbname")?.unwrap_or(user.clone());
    let in_home = |name| Some(PathBuf::from(variable("HOME")?).join(name));
    let root = text("sslrootcert")?;
    let encryption = match text("sslmode")?.as_deref() {
        None if root.as_deref() == Some("system") => Encryption::VerifyName,
        Some("disable") => Encryption::Disable,
        None | Some("allow" | "prefer") => Encryption::Prefer,
        Some("require") if root.is_some() => Encryption::VerifyAuthority,
        Some("require") => Encryption::Require,
        Some("verify-ca") => Encryption::VerifyAuthority,
        Some("verify-full") => Encryption::VerifyName,
        Some(_) => {
            return Err(wrong(
                "its sslmode is not disable, allow, prefer, require, verify-ca or verify-full",
            ));
        }
    };
    let authorities = match root.as_deref() {
        Some("system") => SYSTEM_AUTHORITIES.into_iter().map(PathBuf::from).find(|it| it.exists()),
        Some(file) => path::absolute(file).ok(),
        None => in_home(".postgresql/root.crt"),
    };
    let mut parameters = Vec::new();
    for name in ["application_name", "options"] {
        parameters.extend(text(name)?.map(|value| (name.into(), value)));
    }
    let authorities = authorities.map(Into::into);
    let mut settings =
        Settings { host, port, user, password, database, encryption, authorities, parameters };
    if settings.password.is_none() {
        let file = variable("PGPASSFILE").map(PathBuf::from).or_else(|| in_home(".pgpass"));
        let private = file.filter(|file| fs::metadata(file).is_ok_and(|it| it.mode() & 0o077 == 0));
        settings.password =
            private.and_then(|file| find_password(&fs::read(file).ok()?, &settings));
    }
    Ok(settings)
}

fn split(url: &str) -> Result<Vec<(&'static str, Vec<u8>)>, Failure> {
    let rest = url.strip_prefix("postgresql://").or_else(|| url.strip_prefix("postgres://"));
    let rest = rest.ok_or_else(|| wrong("it does not start with postgresql://"))?;
    let (account, rest) = match rest.split('/').next().and_then(|authority| authority.rfind('@')) {
        Some(at) => (&rest[..at], &rest[at + 1..]),
        None => ("", rest),
    };
    let cut = |text, at| str::split_once(text, at).unwrap_or((text, ""));
    let ((user, password), (place, query)) = (cut(account, ':'), cut(rest, '?'));
    let (address, database) = cut(place, '/');
    let (host, port) = match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, rest)) => (host, rest.trim_start_matches(':')),
        None => cut(address, ':'),
    };
    let mut parts = vec![
        ("user", user),
        ("password", password),
        ("host", host),
        ("port", port),
        ("dbname", database),
    ];
    for (key, value) in query.split('&').filter(|pair| !pair.is_empty()).map(|pair| cut(pair, '='))
    {
        match PARAMETERS.iter().find(|(known, _)| *known == key) {
            Some((key, _)) => parts.push((key, value)),
            None if key == "connect_timeout" => {}
            None if key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') => {
                return Err(wrong(&format!(
                    "txn does not support its parameter {}",
                    show(key.as_bytes())
                )));
            }
            None => {
                return Err(wrong("a parameter has no proper name: in a password, write & as %26"));
            }
        }
    }
    let decoded = Vec::from_iter(
        parts.into_iter().map(|(key, value)| (key, Vec::from_iter(percent_decode_str(value)))),
    );
    if decoded.iter().any(|(_, value)| value.contains(&0)) {
        Err(wrong("it has %00"))
    } else {
        Ok(decoded)
    }
}

fn wrong(problem: &str) -> Failure {
    Failure::mistake(format!(
        "cannot use the URL for --postgres, since {problem}\nits form is postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
    ))
}

/// In the format of `~/.pgpass`.
fn find_password(file: &[u8], settings: &Settings) -> Option<Vec<u8>> {
    let Settings { host, port, database, user, .. } = settings;
    let (port, local) = (port.to_string(), host.starts_with('/'));
    file.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#")).find_map(|line| {
        let (mut fields, mut bytes) =
            (vec![Vec::new()], line.strip_suffix(b"\r").unwrap_or(line).iter());
        while let Some(&byte) = bytes.next() {
            match byte {
                b':' => fields.push(Vec::new()),
                b'\\' => fields.last_mut()?.extend(bytes.next()),
                _ => fields.last_mut()?.push(byte),
            }
        }
        let fits = |(field, own): (&Vec<u8>, &&String)| field == b"*" || field == own.as_bytes();
        let fits_host = fits((&fields[0], &host)) || (local && fields[0] == b"localhost");
        let password = fields.get(4)?;
        (fits_host && fields[1..].iter().zip(&[&port, database, user]).all(fits))
            .then(|| password.clone())
    })
}

/// A variable as it was before an enclosing run pointed it at a proxy, unless it has been set since.
fn without_proxy(name: &str, variable: impl Fn(&str) -> Option<OsString>) -> Option<OsString> {
    let present = variable(name).unwrap_or_default().into_vec();
    let saved = variable(&format!("{SAVED}{name}")).unwrap_or_default().into_vec();
    let value = saved.strip_prefix(saved_prefix(&present).as_bytes()).unwrap_or(&present);
    (!value.is_empty()).then(|| OsString::from_vec(value.into()))
}

fn saved_prefix(for_proxy: &[u8]) -> String {
    format!("{}=", percent_encode(for_proxy, NON_ALPHANUMERIC))
}

/// What to set, or with `None` to unset, so that a program goes through `door`.
pub fn environment(
    settings: &Settings,
    door: &Door,
    variable: impl Fn(&str) -> Option<OsString>,
) -> Vec<(String, Option<OsString>)> {
    let (Settings { user, database, .. }, Door { port, password }) = (settings, door);
    let [in_url, base] = [user, database]
        .map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string().replace("%5F", "_"));
    let url = format!("postgresql://{in_url}:{password}@127.0.0.1:{port}/{base}");
    let set = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", &port.to_string()),
        ("PGUSER", user),
        ("PGPASSWORD", password),
        ("PGDATABASE", database),
        ("PGSSLMODE", "disable"),
        ("PGGSSENCMODE", "disable"),
        ("DATABASE_URL", &url),
    ]
    .map(|(name, value)| (name, Some(value.into())));
    let mut changes = Vec::new();
    for (name, value) in set.into_iter().chain(OVERRIDDEN.map(|name| (name, None::<OsString>))) {
        if PARAMETERS.iter().any(|(_, default)| *default == name) {
            let mut saved =
                OsString::from(saved_prefix(&value.clone().unwrap_or_default().into_vec()));
            // The command is never given the real password.
            saved.extend(without_proxy(name, &variable).filter(|_| name != "PGPASSWORD"));
            changes.push((format!("{SAVED}{name}"), Some(saved)));
        }
        changes.push((name.into(), value));
    }
    changes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str) -> Result<String, String> {
        let variable = |name: &str| (name == "PGPORT").then(|| "6000".into());
        let Settings { host, port, user, password, database, .. } =
            parse(url, "me", variable).map_err(|no| no.message)?;
        Ok(format!("{user} {} {host} {port} {database}", show(&password.unwrap_or_default())))
    }

    #[test]
    fn each_part_comes_from_the_url_or_else_a_default() {
        for (url, parts) in [
            ("postgres://u:a%40b:c@h:5/d%20e", "u a@b:c h 5 d e"),
            ("postgresql://u:a@b?@[::1]/d", "u a@b? ::1 6000 d"),
            ("postgresql:///d?host=/run/pg&password=%ff", "me \\xff /run/pg 6000 d"),
            ("postgresql://%2Frun%2Fpg:7", "me  /run/pg 7 me"),
        ] {
            assert_eq!(read(url).as_deref(), Ok(parts));
        }
    }

    #[test]
    fn a_nested_run_takes_no_default_from_a_proxy() {
        let given = [("PGSSLMODE", "require"), ("PGHOST", "real"), ("PGPASSWORD", "Secret")];
        let mut variables = BTreeMap::from(given.map(|(name, it)| (name.to_owned(), it.into())));
        let read = |variables: &BTreeMap<String, OsString>| {
            parse("postgres:///d", "me", |name| variables.get(name).cloned()).unwrap()
        };
        let outer = read(&variables);
        for port in [1, 2] {
            let door = Door { port, password: "once".into() };
            for (name, value) in environment(&outer, &door, |name| variables.get(name).cloned()) {
                variables.insert(name, value.unwrap_or_default());
            }
            assert!(read(&variables) == Settings { password: None, ..outer.clone() });
        }
        assert!(!format!("{variables:?}").contains("Secret"));
        variables.insert("PGHOST".into(), "other".into());
        assert_eq!(read(&variables).host, "other");
    }

    #[test]
    fn no_refusal_repeats_a_password() {
        for url in [
            "host=h password=Secret",
            "postgres://u:Secret/x@h/d",
            "postgres://h?password=a&Secret",
            "postgres://u:Secret@a,b/d",
        ] {
            assert!(!read(url).unwrap_err().contains("Secret"), "{url}");
        }
    }

    #[test]
    fn the_first_line_of_a_password_file_that_fits_counts() {
        let settings = parse("postgres://u@%2Frun:5/d", "me", |_| None).unwrap();
        let file = b"#*:*:*:*:no\nh:5:d:u:no\n*:5\n\nlocalhost:*:d:u:a\\:b\r\n*:*:*:*:no";
        assert_eq!(find_password(file, &settings), Some(b"a:b".into()));
    }
}
