//! The tours: every `console` block is run, and must print what it shows.

use crate::cluster::etcd::Etcd;
use crate::harness::Sandbox;
use crate::peers::Host;

/// Where the tours say that they are.
const DIRECTORY: &str = "/tmp/tour";

/// Each command, with the lines that follow it.
fn steps(page: &str) -> Vec<(&str, String)> {
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut steps: Vec<(&str, String)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, String::new())),
            None => {
                steps.last_mut().expect("a block starts with a command").1 += &format!("{line}\n")
            }
        }
    }
    steps
}

/// Numbers of transactions and processes vary, and so do times and the columns that hold them.
fn steady(output: &str) -> String {
    let mut characters: Vec<char> = output.replace(char::is_numeric, "0").chars().collect();
    characters.dedup_by(|next, last| next == last && "0 ".contains(*last));
    String::from_iter(characters)
}

/// Runs the commands in one shell. One that fails must be followed by `echo $?`, or hold `exit`.
/// `prelude` comes before them, and each of `places` is what the page says and what stands for that.
fn follow(page: &str, prelude: &str, places: &[(&str, &str)]) {
    let (sandbox, steps) = (Sandbox::new(), steps(page));
    assert!(steps.len() > 10, "the tour was not found");
    let directory = sandbox.path("volume/tour").display().to_string();
    let places = [places, &[(DIRECTORY, &directory)]].concat();
    let mut script =
        format!("exec 2>&1; leave() {{ printf '\\0%s\\0' $1; return $1; }}\n{prelude}\n");
    for (command, _) in &steps {
        let command =
            places.iter().fold(command.to_string(), |text, (said, real)| text.replace(said, real));
        script += &format!("{command}\nleave $?\n");
    }
    let output = sandbox.start(&["bash", "-c", &script]).wait().ok();
    let output = places.iter().fold(output, |text, (said, real)| text.replace(real, said));
    let mut fields = output.split('\0');
    for (index, (command, shown)) in steps.iter().enumerate() {
        let (printed, status) = (fields.next().unwrap(), fields.next().unwrap());
        if *command == "echo $?" {
            assert_eq!(printed, shown, "the status of {}", steps[index - 1].0);
        }
        assert_eq!(steady(printed), steady(shown), "$ {command}\n{printed}");
        let may_fail = command.contains("exit")
            || steps.get(index + 1).is_some_and(|next| next.0 == "echo $?");
        assert!(status == "0" || may_fail, "{command} exited with {status}");
    }
}

#[test]
fn the_readme_and_the_tour_after_it_print_what_they_show() {
    follow(concat!(include_str!("../../README.md"), include_str!("../../docs/tour.md")), "", &[]);
}

#[test]
fn the_tour_of_two_machines_prints_what_it_shows() {
    let web = Sandbox::new();
    let said = web.txn(&["listen", "127.0.0.1:0"]).exits(0).stderr;
    let (address, site) = (said.trim().rsplit(' ').next().unwrap(), web.path("volume/site"));
    let ssh = format!("ssh() {{ TXN_HOME='{}' \"${{@:2}}\"; }}", web.path("state").display());
    let places =
        [("web:7420", address), ("0.0.0.0:7420", address), ("/srv/site", site.to_str().unwrap())];
    follow(include_str!("../../docs/peers.md"), &ssh, &places);
}

#[test]
fn the_set_up_of_a_cluster_prints_what_it_shows() {
    let (etcd, hosts) = (Etcd::new(1), [(); 3].map(|()| Host::new()));
    let [a, b, c] = hosts.each_ref().map(|host| host.path("state").display().to_string());
    let prelude = format!(
        "export TXN_HOME='{a}'; b='{b}' c='{c}'; ssh() {{ TXN_HOME=${{!1}} \"${{@:2}}\"; }}"
    );
    let (urls, srv) = (etcd.urls(), hosts[0].path("volume").display().to_string());
    let addresses =
        ["a:7420", "b:7420", "c:7420"].into_iter().zip(hosts.iter().map(|it| &*it.address));
    let places = Vec::from_iter(addresses.chain([("e1,e2,e3", &*urls), ("/srv", &srv)]));
    follow(include_str!("../../docs/cluster.md"), &prelude, &places);
}
