//! Shows that the simulation has teeth, and that the server makes no sync that it can do without.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::node::RELEASE;
use super::scenarios;
use super::search::{Search, Verdict};
use crate::disk::simulated::{self, Site};

#[test]
#[cfg_attr(debug_assertions, ignore = "needs --release")]
fn without_any_one_sync_a_search_fails() {
    let scenarios = scenarios::by_hand();
    let reached = scenarios.iter().map(|scenario| {
        simulated::with(|machine| machine.sites.clear());
        let steps = Search::new(scenario, 0).unwrap().counts.steps;
        (steps, scenario, simulated::with(|machine| machine.sites.clone()))
    });
    let mut reached: Vec<_> = reached.collect();
    reached.sort_by_key(|(steps, ..)| *steps);
    let sites: BTreeSet<Site> = reached.iter().flat_map(|(.., sites)| sites).copied().collect();
    let mut in_source = BTreeSet::new();
    find_syncs(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut in_source);
    let shown = |(file, line): &Site| (file.rsplit_once("src/").unwrap().1.to_string(), *line);
    let unreached: Vec<_> =
        in_source.difference(&sites.iter().map(shown).collect()).cloned().collect();

    let mut needless = Vec::new();
    for site in sites.iter().copied().chain([RELEASE]) {
        let fails = |check: &dyn Fn(&mut Search) -> Verdict| {
            let run = |scenario, omitted| {
                simulated::with(|machine| machine.omitted = omitted);
                check(&mut Search::new(scenario, 0).unwrap())
            };
            let uses = |sites: &BTreeSet<Site>| sites.contains(&site) || site == RELEASE;
            reached.iter().filter(|(.., sites)| uses(sites)).find_map(|(_, scenario, _)| {
                let why = run(scenario, Some(site)).err()?;
                run(scenario, None).ok().map(|()| why)
            })
        };
        let failure = fails(&|search| search.crash(0, u64::MAX))
            .or_else(|| fails(&|search| search.crash(1, 1)));
        match failure {
            Some(why) => println!("without {site:?}: {}", why.lines().next().unwrap()),
            None => needless.push(site),
        }
    }
    assert!(
        unreached.is_empty() && needless.is_empty(),
        "unreached: {unreached:?}\nneedless: {needless:?}"
    );
    assert_eq!(sites.len(), in_source.len(), "the search of the source misses some");
}

/// Each line outside `disk` and the tests that asks for a sync, by its path within `src`.
fn find_syncs(path: &Path, found: &mut BTreeSet<(String, u32)>) {
    if path.ends_with("disk") || path.ends_with("simulation") {
        return;
    } else if path.is_dir() {
        return fs::read_dir(path)
            .unwrap()
            .for_each(|entry| find_syncs(&entry.unwrap().path(), found));
    }
    let name = path.to_str().unwrap().rsplit_once("src/").unwrap().1;
    let (text, mut before) = (fs::read_to_string(path).unwrap(), "");
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        let is_on_syncer =
            line.contains("syncer") || (line.starts_with('.') && before.ends_with("syncer"));
        if line.contains(".sync()") || (line.contains(".add(") && is_on_syncer) {
            found.insert((name.into(), number));
        }
        before = line;
    }
}
