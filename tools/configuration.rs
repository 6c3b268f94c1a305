//! The node's configuration: the servers of the user's that it keeps running.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use libtx::text::{show, show_path};
use libtx::{Error, Failure, Node, Result, services, wire};
use serde::Deserialize;
use toml::Spanned;

const ROLES: [&str; 3] = ["primary", "standby", "alone"];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Configuration {
    #[serde(default)]
    server: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: Spanned<String>,
    command: Spanned<Vec<String>>,
    directory: Option<Spanned<String>>,
    #[serde(default)]
    environment: BTreeMap<Spanned<String>, String>,
    role: Option<Spanned<String>>,
    overwrite: Option<Spanned<bool>>,
    resolve: Option<Spanned<String>>,
}

#[derive(Debug, PartialEq)]
pub struct Server {
    pub name: String,
    command: Vec<String>,
    directory: PathBuf,
    environment: Vec<(String, String)>,
}

pub fn path(home: &Path) -> PathBuf {
    home.join("node.toml")
}

/// None, if there is no such file.
pub fn read(home: &Path) -> Result<Vec<Server>> {
    let shown = show_path(&path(home));
    let bytes = match fs::read(path(home)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        bytes => bytes.map_err(Error::io(format!("cannot read {shown}")))?,
    };
    let wrong = |(line, problem)| Failure::mistake(format!("{shown}:{line}: {problem}")).into();
    parse(&bytes).map_err(wrong)
}

/// The error has the number of a line.
fn parse(bytes: &[u8]) -> Result<Vec<Server>, (usize, String)> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let wrong = |span: Range<usize>, problem: &str| {
        (1 + bytes.iter().take(span.start).filter(|&&byte| byte == b'\n').count(), problem.into())
    };
    let text = str::from_utf8(bytes)
        .map_err(|error| wrong(error.valid_up_to()..0, "this is not UTF-8: save it as that"))?;
    let configuration: Configuration = toml::from_str(text).map_err(|error| {
        let form = "each server is [[server]], then name = \"NAME\" and command = [\"PROGRAM\", \"ARGUMENT\"]";
        wrong(error.span().unwrap_or_default(), &format!("{}\n{form}", error.message()))
    })?;
    let mut servers: Vec<Server> = Vec::new();
    for entry in configuration.server {
        let Entry { name, command, directory, environment, role, overwrite, resolve } = entry;
        let (span, name) = (name.span(), name.into_inner());
        let shown = show(name.as_bytes());
        let is_unfit = |(name, value): &(&Spanned<String>, &String)| {
            name.get_ref().is_empty()
                || name.get_ref().contains(['=', '\0'])
                || value.contains('\0')
        };
        if services::is_built_in(&name) || servers.iter().any(|other| other.name == name) {
            return Err(wrong(span, &format!("the name {shown} is taken")));
        } else if !wire::is_service_name(&name) {
            let rule =
                "a name starts with a letter or digit, and has up to 64 of those, `-`, `_` and `.`";
            return Err(wrong(span, rule));
        } else if command.get_ref().first().is_none_or(String::is_empty) {
            return Err(wrong(command.span(), "the command needs a program"));
        } else if let Some(relative) =
            directory.as_ref().filter(|it| !it.get_ref().starts_with('/'))
        {
            return Err(wrong(relative.span(), "the directory must be an absolute path"));
        } else if let Some((name, _)) = environment.iter().find(is_unfit) {
            return Err(wrong(name.span(), "this cannot be a variable of the environment"));
        } else if let Some(odd) = role.as_ref().filter(|it| !ROLES.contains(&it.get_ref().as_str()))
        {
            return Err(wrong(odd.span(), "a role is \"primary\", \"standby\" or \"alone\""));
        } else if let Some(stray) = overwrite.as_ref().filter(|_| role.is_none()) {
            return Err(wrong(stray.span(), "only a server that has a role can be overwritten"));
        } else if let Some(odd) = resolve.as_ref().filter(|it| {
            !["commit", "abort"].contains(&it.get_ref().as_str())
                || role.as_ref().is_none_or(|role| role.get_ref() != "alone")
        }) {
            let rule = "resolve is \"commit\" or \"abort\", and goes only with role = \"alone\"";
            return Err(wrong(odd.span(), rule));
        }
        let resolve = resolve.map(|outcome| (Node::RESOLVE_VARIABLE.into(), outcome.into_inner()));
        let role = role.map(|role| (Node::ROLE_VARIABLE.into(), role.into_inner()));
        let overwrite = overwrite
            .filter(|it| *it.get_ref())
            .map(|_| (Node::OVERWRITE_VARIABLE.into(), "1".into()));
        servers.push(Server {
            name,
            command: command.into_inner(),
            directory: directory.map_or("/".into(), |directory| directory.into_inner().into()),
            environment: environment
                .into_iter()
                .map(|(name, value)| (name.into_inner(), value))
                .chain(role.into_iter().chain(overwrite).chain(resolve))
                .collect(),
        });
    }
    Ok(servers)
}

impl Server {
    pub fn has_role(&self) -> bool {
        self.environment.iter().any(|(name, _)| name == Node::ROLE_VARIABLE)
    }

    /// For the broker, whose standard error is the node's log.
    pub fn into_command(self, home: &Path) -> (String, Command) {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).current_dir(self.directory).stdout(io::stderr());
        for inherited in [Node::ROLE_VARIABLE, Node::OVERWRITE_VARIABLE, Node::RESOLVE_VARIABLE] {
            command.env_remove(inherited);
        }
        command.envs(self.environment).env("TXN_HOME", home).env(Node::SERVER_VARIABLE, &self.name);
        (self.name, command)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# Ours\n[[server]]\nname = \"bank.east\"\ncommand = ['bank', \"é\"]\n\
                          directory = \"/srv\"\nenvironment = { A = \"b\" }\n";

    #[test]
    fn a_bom_and_crlf_change_nothing() {
        let (command, environment) =
            (vec!["bank".into(), "é".into()], vec![("A".into(), "b".into())]);
        let wanted =
            [Server { name: "bank.east".into(), command, directory: "/srv".into(), environment }];
        for text in [SAMPLE.into(), format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"))] {
            assert_eq!(parse(text.as_bytes()).unwrap(), wanted);
        }
    }

    #[test]
    fn each_mistake_is_named_with_its_line() {
        for (good, bad, line, words) in [
            ("[[server]]", "[server]", 2, "[[server]]"),
            ("\"bank.east\"", "bank", 3, "quoted"),
            ("bank.east", "a b", 3, "a name starts"),
            ("bank.east", "postgres", 3, "is taken"),
            ("['bank', \"é\"]", "'bank serve'", 4, "expected a sequence"),
            ("['bank', \"é\"]", "[]", 4, "needs a program"),
            ("command", "#", 2, "missing field `command`"),
            ("directory", "folder", 5, "unknown field `folder`"),
            ("/srv", "srv", 5, "absolute"),
            ("directory = \"/srv\"", "role = 'Primary'", 5, "a role is"),
            ("directory = \"/srv\"", "overwrite = true", 5, "has a role"),
            ("directory = \"/srv\"", "role = 'primary'\nresolve = 'abort'", 6, "goes only with"),
            ("directory = \"/srv\"", "role = 'alone'\nresolve = 'yes'", 6, "resolve is"),
            ("A =", "'A=' =", 6, "variable"),
            ("# Ours", "[[server]]\nname = 'bank.east'\ncommand = ['a']", 5, "is taken"),
        ] {
            let text = format!("\u{feff}{}", SAMPLE.replace(good, bad).replace('\n', "\r\n"));
            let (found, problem) = parse(text.as_bytes()).unwrap_err();
            assert!(found == line && problem.contains(words), "{bad}: {found}: {problem}");
        }
        assert_eq!(parse(b"\n# \xe9").unwrap_err().0, 2);
    }
}
