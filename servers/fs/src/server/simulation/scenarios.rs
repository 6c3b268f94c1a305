//! What the simulated user does: scenarios that were written to reach each kind of step and each
//! sync, and random ones.

use libtx::services::history::Collection;

use super::node::{Action, Mode, Operator, Setting};
use crate::disk::simulated::{FAR, NEAR, draw};

pub struct Scenario {
    pub name: String,
    pub setting: Setting,
    pub as_root: bool,
    /// The [script](super::script) that fills the volumes. With none, the server is new too.
    pub files: String,
    pub actions: Vec<Action>,
    /// Then exactly the actions in `refused` fail.
    pub is_by_hand: bool,
    pub refused: Vec<usize>,
}

/// On the file system of the state directory, and on another.
const PLACES: [&[&str]; 2] = [&[NEAR], &[FAR]];

fn run(script: &str, mode: Mode) -> Vec<Action> {
    vec![Action::Work(script.into(), mode), Action::Commit]
}

fn undo() -> Vec<Action> {
    vec![Action::Undo, Action::Commit]
}

fn adopt(only: Option<Vec<String>>) -> Vec<Action> {
    vec![Action::Adopt(only), Action::Commit]
}

impl Scenario {
    fn new(name: &str, volumes: &'static [&str], files: &str, commands: &[Vec<Action>]) -> Self {
        Self {
            name: format!("{name} in {}", volumes.join(" and ")),
            setting: Setting { volumes, operator: Operator::Absent },
            as_root: false,
            files: files.into(),
            actions: commands.concat(),
            is_by_hand: true,
            refused: Vec::new(),
        }
    }

    fn with(mut self, operator: Operator) -> Self {
        self.setting.operator = operator;
        self
    }
}

/// Each is a name, the files, and a change that is committed and then undone.
const CHANGES: [[&str; 3]; 11] = [
    [
        "edits",
        "write a 0 1500; write b 0 900; write large 0 600; write large 2000000 600",
        "write a 400 700; truncate b 100; write b 300 400; write large 2000300 600; punch large 0 512",
    ],
    [
        "new files",
        "mkdir d",
        "write d/a 0 700; mkdir e; write e/b 0 9; link e/b c; mkdir e/f; chmod e 500; xattr d/a x 1",
    ],
    [
        "special files",
        "symlink s; mkdir d; symlink d/t",
        "remove s; mkfifo p; symlink s; touch d/t 5",
    ],
    ["a link's time", "mkdir d; symlink d/t", "touch d/t 5"],
    [
        "removals",
        "mkdir d; write d/a 0 600; write b 0 600; write c 0 9",
        "remove d/a; remove d; write new 0 300; rename new b; remove c",
    ],
    ["a removed tree", "mkdir d; write d/a 0 9", "remove d/a; remove d"],
    [
        "renames",
        "mkdir d; mkdir d/e; write d/a 0 9; write b 0 20; write c 0 30; mkdir f; mkdir g",
        "swap b c; rename d/e e; rename d e/d; link e/d/a a; swap f g",
    ],
    ["a directory in a file's place", "write a 0 9; mkdir d", "remove a; rename d a"],
    [
        "attributes",
        "write a 0 9; xattr a x 1; mkdir d; write d/b 0 9; chmod d/b 400; chmod d 500",
        "xattr a x; xattr a y 2; chgrp a; touch a 5; chmod d 700; chmod d/b 600; write d/b 9 9; write d/c 0 9; chmod d 0",
    ],
    [
        "an edit under a name that goes",
        "write a 0 600; mkdir d; link a d/b",
        "write a 0 9; remove a",
    ],
    ["a directory's mode", "mkdir d", "chmod d 700"],
];

pub fn by_hand() -> Vec<Scenario> {
    let mut all = Vec::new();
    for volumes in PLACES {
        let new =
            |name, files, commands: &[Vec<Action>]| Scenario::new(name, volumes, files, commands);
        let path = |name| format!("{}/{name}", volumes[0]);
        let outside = |name, text| Action::Outside(path(name), text);
        let work = |script: &str| Action::Work(script.into(), Mode::Plain);
        for [name, files, change] in CHANGES {
            all.push(new(name, files, &[run(change, Mode::Plain), undo()]));
        }
        let again = [
            run("write a 0 9; remove b", Mode::Plain),
            run("write a 5 600", Mode::Plain),
            undo(),
            undo(),
        ];
        all.push(new("an undo of an undo", "write a 0 20; write b 0 9", &again));
        all.push(new(
            "no history",
            "write a 0 600",
            &[run("write a 5 9", Mode::NoUndo), run("remove a", Mode::NoUndo)],
        ));
        let open = [
            run("write a 5 600; write c 0 9; remove b; write large 2000000 9", Mode::StayOpen),
            run("write a 300 9; write d 0 600; write large 5 9", Mode::Within),
            adopt(Some(vec![path("a"), path("c")])),
            adopt(None),
        ];
        all.push(new("open work", "write a 0 20; write b 0 9; truncate large 2000000", &open));
        let refused = [vec![
            work("write a 0 600"),
            outside("a", Some("theirs")),
            Action::Commit,
            Action::Discard,
        ]];
        all.push(Scenario { refused: vec![2], ..new("a refusal", "write a 0 20", &refused) });
        let forced =
            [vec![work("write a 0 600"), Action::Decide, outside("a", None), Action::Restart]];
        all.push(new("a forced commit", "write a 0 20", &forced).with(Operator::Forces));
    }
    let near = PLACES[0];
    let work = |script: &str| Action::Work(script.into(), Mode::Plain);
    let outside = Action::Outside(format!("{NEAR}/a"), Some("theirs"));
    let given_up =
        [vec![work("write a 0 600"), Action::Decide, Action::Stall, outside, Action::Restart]];
    all.push(Scenario::new("giving up", near, "write a 0 20", &given_up).with(Operator::GivesUp));
    all.push(Scenario::new("a new node", near, "", &[run("write a 0 9", Mode::Plain)]));
    let bound =
        |bytes| Action::Collect(Collection::Beyond { max_age: None, max_bytes: Some(bytes) });
    let collect =
        [run("remove a", Mode::Plain), vec![bound(1 << 20), Action::Collect(Collection::All)]];
    all.push(Scenario::new("collecting", near, "write a 0 9", &collect));
    let grown = [
        vec![bound(30_000)],
        run("chmod a 600", Mode::Plain),
        run("chgrp a; write b 0 22000", Mode::Plain),
        undo(),
    ];
    all.push(Scenario::new("an undo with too much history", near, "write a 0 9", &grown));
    let too_large = [vec![bound(10_000)], run("remove a", Mode::Plain)];
    all.push(Scenario::new("too much history", near, "write a 0 4000", &too_large));
    let gone = vec![Action::Outside(format!("{NEAR}/d/b"), None)];
    let copied = [run("remove a", Mode::Plain), gone, undo()];
    all.push(Scenario::new(
        "a copy that comes back",
        near,
        "write a 0 9; mkdir d; link a d/b",
        &copied,
    ));
    let part =
        [run("write a 0 9; chmod b 600", Mode::StayOpen), adopt(Some(vec![format!("{NEAR}/a")]))];
    all.push(Scenario::new("a part of open work", near, "write b 0 9", &part));
    let many: String = (0..26).map(|number| format!("write d/{number} 0 1;")).collect();
    let many = [run(&format!("mkdir d; {many} write +a 0 9"), Mode::NoUndo)];
    all.push(Scenario::new("many files", &[NEAR, FAR], "write +a 0 20", &many));
    let both = [run("write a 0 9; rename b c; remove +a; write +b 0 600", Mode::Plain), undo()];
    let both = Scenario::new(
        "two volumes",
        &[NEAR, FAR],
        "write a 0 20; write b 0 9; write +a 0 9",
        &both,
    );
    all.push(Scenario { as_root: true, ..both });
    all
}

pub fn random(seed: u64) -> Scenario {
    let mut dice = Dice(seed, 0);
    let volumes = PLACES[dice.below(2)];
    let files =
        format!("mkdir d; mkdir d/e; mkdir f; write a 0 900; write d/b 0 1400; {}", dice.script());
    let mut commands = Vec::new();
    while commands.len() < 3 {
        match dice.below(6) {
            0 if !commands.is_empty() => commands.push(undo()),
            1 => {
                commands.push(run(&dice.script(), Mode::StayOpen));
                commands.push(run(&dice.script(), Mode::Within));
                let some = (0..6).map(|_| format!("{}/{}", volumes[0], dice.path())).collect();
                commands.extend([adopt(Some(some)), adopt(None)]);
            }
            2 => commands.push(run(&dice.script(), Mode::NoUndo)),
            _ => commands.push(run(&dice.script(), Mode::Plain)),
        }
    }
    let scenario = Scenario::new(&format!("{files} then {commands:?}"), volumes, &files, &commands);
    Scenario { as_root: dice.below(3) == 0, is_by_hand: false, ..scenario }
}

struct Dice(u64, u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.1 += 1;
        draw((self.0, self.1)) as usize % limit
    }

    fn path(&mut self) -> &'static str {
        ["a", "a", "b", "d", "d/b", "d/b", "d/e", "d/e/a", "f", "f/a", "f/e", "b/a"][self.below(12)]
    }

    fn script(&mut self) -> String {
        (0..2 + self.below(10)).map(|_| format!("?{}; ", self.call())).collect()
    }

    fn call(&mut self) -> String {
        let (path, other, offset, length) =
            (self.path(), self.path(), self.below(1500), 1 + self.below(900));
        match self.below(20) {
            0..4 => format!("write {path} {offset} {length}"),
            4 => format!("truncate {path} {offset}"),
            5 => format!("punch {path} {offset} {}", offset + length),
            6 => format!("mkdir {path}"),
            7 => format!("{} {path}", ["symlink", "mkfifo", "chgrp"][self.below(3)]),
            8 | 9 => format!("link {path} {other}"),
            10..13 => format!("rename {path} {other}"),
            13 => format!("swap {path} {other}"),
            14..17 => format!("remove {path}"),
            17 => format!("chmod {path} {}", ["700", "755", "500", "0"][self.below(4)]),
            18 => format!("touch {path} {offset}"),
            _ => format!("xattr {path} {}", ["x 1", "x 22", "y 3", "x"][self.below(4)]),
        }
    }
}
