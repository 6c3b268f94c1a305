//! The work that power cuts interrupt: sequences of commands, and what each must leave.

/// Fills each of the two volumes, `.` and `../second`.
pub const SETUP: &str = "
    mkdir -p moved/inner removed/inner many part; echo left >left; echo right >right
    seq 3000 | tee edited replaced deleted rewritten moved/f removed/f part/f >many/0
    for i in {1..30}; do echo $i >many/$i; done; seq 250000 >large; ln edited alias
    ln -s edited symlink; truncate -s 4M sparse; setfattr -n user.mark -v old edited moved";

/// Comes first and is acknowledged. It changes files that the work after it changes again.
const OPENING: &str = "echo opening | tee -a edited left >>large; sed -i s/2/two/ replaced";

const EDITS: &str = "
    echo appended >>edited; printf patch | dd of=edited bs=1 seek=5000 conv=notrunc status=none
    seq 7 9000 >rewritten; truncate -s 9 moved/f; chmod 600 left; setfattr -n user.mark -v new edited
    seq 50000 | dd of=large bs=64K seek=3 conv=notrunc status=none; seq 99999 >>large
    echo middle | dd of=sparse bs=1M seek=2 conv=notrunc status=none; touch -d @5 right";

const RENAMES: &str = "
    mv left t; mv right left; mv t right; sed -i s/1/one/ replaced; mv -f deleted rewritten
    mv moved/inner t; mv moved t/moved; mv t moved; mv many few; ln large linked; mv alias removed/
    chmod 500 few; setfattr -n user.mark -v new moved/moved";

const NEW_TREES: &str = "
    mkdir -p new/{a,b}/inner; for i in {1..40}; do echo $i >new/a/$i; done; seq 90000 >new/b/big
    ln new/b/big linked; ln -s nowhere new/symlink; mkfifo new/pipe; mv removed new/b/inner
    truncate -s 8M new/holes; chmod 555 new/a; echo fresh >many/fresh";

const REMOVALS: &str = "mv removed/inner rescued; rm -r removed many deleted symlink edited large";

/// Few enough to be synced one by one.
const LITTLE: &str =
    "echo more >>edited; sed -i s/1/one/ replaced; rm deleted; echo new >moved/new";

/// What an overlay does exactly, for any user. Its new trees arrive as they are.
const OVERLAID: &str = "
    echo more >>rewritten; sed -i s/1/one/ replaced; mv deleted renamed; rm -r removed
    mkdir -p new/inner; seq 9000 >new/inner/f; echo new >moved/new";
const MANY_MORE: &str = "mkdir more; for i in {1..40}; do echo $i >more/$i; done";

const PART: &str = "echo more >>part/f; mkdir part/dir; seq 999 >part/dir/new";

/// Scripts are counted from the start of their shape's list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct State {
    /// How many have reached the volumes.
    pub applied: usize,
    /// How many will have once the open work is committed, if there is any.
    pub open: Option<usize>,
}

pub struct Step {
    /// It makes `$SCRATCH/committing` when nothing but its commit remains.
    pub command: String,
    pub leaves: State,
}

pub struct Shape {
    pub name: &'static str,
    pub scripts: Vec<String>,
    pub steps: Vec<Step>,
}

const MARK: &str = r#": >"$SCRATCH/committing""#;

fn run(options: &str, script: &str, applied: usize, open: Option<usize>) -> Step {
    let command = format!("exec txn run {options} -- bash -ec '{script}; {MARK}'");
    Step { command, leaves: State { applied, open } }
}

fn verb(words: &str, applied: usize, open: Option<usize>) -> Step {
    Step { command: format!("{MARK}; exec txn {words}"), leaves: State { applied, open } }
}

fn shape(name: &'static str, scripts: &[&str], steps: impl IntoIterator<Item = Step>) -> Shape {
    let scripts = [OPENING].iter().chain(scripts).map(|&script| script.into()).collect();
    Shape { name, scripts, steps: [run("", OPENING, 1, None)].into_iter().chain(steps).collect() }
}

pub fn all() -> Vec<Shape> {
    let plain = |name, script| shape(name, &[script], [run("", script, 2, None)]);
    let both = format!("{LITTLE}; mv many ../second/arrived; cd ../second; {RENAMES}; {PART}");
    let mixed = format!("{EDITS}; {RENAMES}; rm -r removed");
    let overlaid = |script, applied| run("--view overlay", script, applied, None);
    vec![
        plain("edits", EDITS),
        plain("renames", RENAMES),
        plain("new trees", NEW_TREES),
        plain("removals", REMOVALS),
        plain("little", LITTLE),
        shape("overlays", &[OVERLAID, MANY_MORE], [overlaid(OVERLAID, 2), overlaid(MANY_MORE, 3)]),
        shape("two volumes", &[&both], [run("-v . -v ../second", &both, 2, None)]),
        shape(
            "open work",
            &[PART, LITTLE],
            [
                verb("begin work", 1, Some(1)),
                run("--in work", PART, 1, Some(2)),
                run("--in work", LITTLE, 1, Some(3)),
                verb("commit work --only part", 2, Some(3)),
                verb("commit work", 3, None),
            ],
        ),
        shape(
            "undo",
            &[&mixed],
            [run("", &mixed, 2, None), verb("undo", 1, None), verb("undo", 2, None)],
        ),
    ]
}
