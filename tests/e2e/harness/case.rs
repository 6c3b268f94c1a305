//! Holding a script in a transaction to what the same script does bare.

use super::Sandbox;

/// Scripts for `bash -e`, run in the volume.
#[derive(Default)]
pub struct Case<'a> {
    pub setup: &'a str,
    pub script: &'a str,
    /// Runs bare after each run that counts, and must print the same.
    pub after: &'a str,
    /// Paths whose bytes differ from run to run, for `after` to check instead.
    pub unrepeatable: &'a [&'a str],
}

impl Case<'_> {
    /// Runs the script bare, aborted and committed, always at the same path. Output must agree. The
    /// abort must leave the tree untouched, and the commit must leave what the bare run left.
    #[track_caller]
    pub fn check(&self) {
        self.check_in(&Sandbox::new());
    }

    #[track_caller]
    pub fn check_in(&self, sandbox: &Sandbox) {
        self.check_with(sandbox, &[]);
    }

    /// `options` are for `txn run`.
    #[track_caller]
    pub fn check_with(&self, sandbox: &Sandbox, options: &[&str]) {
        sandbox.reset(self.setup);
        let output = sandbox.sh(self.script);
        let bare = sandbox.tree().without(self.unrepeatable);
        let afterwards = sandbox.sh(self.after);

        sandbox.reset(self.setup);
        let before = sandbox.tree();
        let aborted = sandbox.run(options, &format!("{}\nexit 42", self.script)).exits(42);
        assert_eq!(aborted.stdout, output, "the aborted run's output");
        sandbox.tree().assert_untouched_since(&before);

        assert_eq!(sandbox.run(options, self.script).ok(), output, "the committed run's output");
        sandbox.tree().without(self.unrepeatable).assert_like(&bare);
        assert_eq!(sandbox.sh(self.after), afterwards, "the output afterwards");
    }

    /// The same for a case that needs only a setup and a script.
    #[track_caller]
    pub fn same(setup: &str, script: &str) {
        Case { setup, script, ..Case::default() }.check();
    }

    /// The same for a Python program, which finds the usual modules and `attempt` defined.
    #[track_caller]
    pub fn same_in_python(setup: &str, program: &str) {
        let margin = |line: &str| line.len() - line.trim_start().len();
        let lines = || program.lines().filter(|line| !line.trim().is_empty());
        let margin = lines().map(margin).min().unwrap();
        let program = lines().map(|line| &line[margin..]).collect::<Vec<_>>().join("\n");
        let prelude = include_str!("prelude.py");
        Self::same(setup, &format!("python3 - <<'PYTHON'\n{prelude}\n{program}\nPYTHON"));
    }
}
