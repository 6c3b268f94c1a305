//! Money moves between five nodes, under kills, restarts, partitions, loss and delay.

mod as_root {
    use std::env;

    use crate::harness::Sandbox;

    /// The seed fixes what is tried, but not how it interleaves.
    fn run_bank(seeds: std::ops::Range<u64>, seconds: &str) {
        let replayed = env::var("TXN_TEST_SEED").ok();
        for seed in replayed.map_or_else(|| seeds.map(|it| it.to_string()).collect(), |it| vec![it])
        {
            let sandbox = Sandbox::new();
            let directory = sandbox.path("volume").display().to_string();
            let job =
                sandbox.start_networked(include_str!("bank.py"), &[&directory, seconds, &seed]);
            println!("TXN_TEST_SEED={seed}: {}", job.wait().ok().trim());
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn the_total_holds_and_nothing_remains() {
        run_bank(0..1, "15");
    }

    mod long {
        #[test]
        #[ignore = "needs root"]
        fn the_total_holds_for_ten_minutes() {
            super::run_bank(1..21, "30");
        }
    }
}
