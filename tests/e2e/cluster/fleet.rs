//! Five nodes and three members of etcd, each in a network namespace, while machines are lost.

mod as_root {
    use crate::harness::Sandbox;
    use crate::harness::history::{Record, assert_nothing_lost, assert_serializable};

    fn run_fleet(scenario: &str, seed: u64) {
        let sandbox = Sandbox::new();
        let (directory, bank) =
            (sandbox.path("volume").display().to_string(), Sandbox::staged("examples/bank"));
        let arguments = [&directory, &bank, scenario, &seed.to_string()];
        let finished =
            sandbox.start_networked(include_str!("fleet.py"), &arguments).wait_long().exits(0);
        print!("{}", finished.stderr);
        let record =
            |line: &str| Record::parse(line.starts_with("write"), line.split_once(' ').unwrap().1);
        let records = Vec::from_iter(finished.stdout.lines().map(record));
        assert_nothing_lost(&records, records.last().unwrap());
        assert_serializable(&records);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_coordinator_is_killed_for_good_at_each_step() {
        run_fleet("coordinators", 0);
    }

    #[test]
    #[ignore = "needs root"]
    fn the_leader_of_etcd_is_lost_the_network_parts_and_a_primary_is_paused() {
        run_fleet("troubles", 0);
    }

    mod long {
        #[test]
        #[ignore = "needs root"]
        fn each_coordinator_vanishes_without_a_word() {
            super::run_fleet("silent-coordinators", 0);
        }

        #[test]
        #[ignore = "needs root"]
        fn the_troubles_come_in_other_orders() {
            (1..13).for_each(|seed| super::run_fleet("troubles", seed));
        }
    }
}
