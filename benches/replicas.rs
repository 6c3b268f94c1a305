//! A volume on three replicas beside a local one and a peer's, all on this machine. Each has 3,000 files of 4 KiB.

mod support;

use std::fs;
use std::time::Instant;

use support::Stand;

fn main() {
    let (client, peers) =
        (Stand::new(&[]), ["a", "b", "c", "plain"].map(|name| (name, Stand::new(&[]))));
    let directory = |stand: &Stand, name: &str, files: u32| {
        let path = stand.directory.path().join(name);
        (0..30)
            .filter(|_| files > 0)
            .for_each(|it| fs::create_dir_all(path.join(it.to_string())).unwrap());
        fs::create_dir_all(&path).unwrap();
        (0..files).for_each(|it| {
            fs::write(path.join(format!("{}/{it}", it % 30)), [b'x'; 4096]).unwrap()
        });
        path.display().to_string()
    };
    let places = peers.each_ref().map(|(name, stand)| {
        let path = directory(stand, "volume", if ["a", "plain"].contains(name) { 3000 } else { 0 });
        stand.run(&["listen", "127.0.0.1:0", "--allow-exec", "--export", &path]);
        client.run(&["peer", "add", name, stand.run(&["peer", "invite"]).trim()]);
        format!("{name}:{path}")
    });
    let (local, window) = (directory(&client, "volume", 3000), directory(&client, "window", 0));
    let [remote, replicated] =
        [places[3].clone(), places[..3].join(",")].map(|it| format!("{it}={window}"));
    let time = |what: &str| {
        let start = Instant::now();
        client.run(&["run", "-v", &replicated, "--", "true"]);
        println!("{what:44} {:8.2} s", start.elapsed().as_secs_f64());
    };
    time("founding, which fills two and the copy");
    client.run(&["gc"]);
    time("filling the copy");
    for (name, script) in [("read a file", "cat 0/0"), ("change a file", "echo >>0/0")] {
        let runs = |volume: &str, place: &str| {
            let words = ["run", "-v", volume, "--", "sh", "-c", &format!("cd {place}; {script}")]
                .map(String::from);
            let client = &client;
            move |count| {
                (0..count).for_each(|_| drop(client.run(&words.each_ref().map(|it| &**it))))
            }
        };
        let laps = support::compare(
            name,
            &mut [
                ("local", &mut runs(&local, &local)),
                ("a peer's", &mut runs(&remote, &window)),
                ("replicated", &mut runs(&replicated, &window)),
            ],
        );
        laps.show(&format!("{name}: a peer's / local"), |lap| lap[1] / lap[0]);
        laps.show(&format!("{name}: replicated / local"), |lap| lap[2] / lap[0]);
    }
}
