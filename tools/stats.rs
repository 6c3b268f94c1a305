//! `txn stats`: the counters of the broker and the servers, and how transactions are used, each since that process
//! started.

use std::collections::BTreeMap;
use std::time::Duration;

use libtx::Result;
use libtx::services::tm::Usage;
use libtx::services::{Counters, cm, fs, lm, tm};
use serde_json::{Value, json};

use crate::support;
use crate::support::output::{self, Format};

/// The bounds of the buckets for servers and for machines.
const SIZES: [u64; 12] = [0, 1, 2, 3, 4, 5, 6, 8, 16, 32, 128, 1024];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    format: Format,
    /// Print Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

/// How many transactions have had each value.
type Tally = BTreeMap<u64, u64>;

pub fn run(Options { format, prometheus }: Options) -> Result<u8> {
    let connection = support::connect()?;
    let mut counters = lm::counters(&connection)?;
    counters.extend(tm::counters(&connection)?);
    counters.extend(fs::counters(&connection)?);
    if support::has_peers(&connection)? {
        counters.extend(cm::counters(&connection)?);
    }
    counters.extend(connection.counters()?);
    let usage = tm::usage(&connection)?;
    if prometheus {
        return output::print(for_prometheus(&counters, &usage));
    } else if format.json {
        let mut all = Value::from_iter(counters);
        all["usage"] = to_json(&usage);
        return output::print_json(all);
    }
    output::print_table(counters.into_iter().map(|(name, count)| [name, count.to_string()]))?;
    output::print(describe(&usage))
}

fn total(usage: &Usage) -> u64 {
    usage.read_only + usage.updates + usage.aborted
}

fn sum(tally: &Tally) -> u64 {
    tally.iter().map(|(value, count)| value * count).sum()
}

/// The least value that at least this many hundredths of all do not exceed.
fn percentile(tally: &Tally, percent: u64) -> Option<u64> {
    let (all, mut seen) = (tally.values().sum::<u64>(), 0);
    let is_enough = |(_, count): &(&u64, &u64)| {
        seen += **count;
        seen * 100 >= all * percent
    };
    tally.iter().find(is_enough).map(|(value, _)| *value)
}

fn to_json(usage: &Usage) -> Value {
    let share = |part: f64| (total(usage) > 0).then(|| part / total(usage) as f64);
    let sizes = |tally: &Tally| json!({"mean": share(sum(tally) as f64), "max": tally.keys().last(), "counts": tally});
    json!({
        "transactions": total(usage),
        "read_only": usage.read_only,
        "updates": usage.updates,
        "aborted": usage.aborted,
        "read_only_share": share(usage.read_only as f64),
        "aborted_share": share(usage.aborted as f64),
        "lifetime_us": {
            "mean": share(usage.all_lifetimes.as_micros() as f64).map(f64::round),
            "p50": percentile(&usage.lifetimes_us, 50),
            "p90": percentile(&usage.lifetimes_us, 90),
            "p99": percentile(&usage.lifetimes_us, 99),
        },
        "servers": sizes(&usage.servers),
        "machines": sizes(&usage.machines),
    })
}

fn describe(usage: &Usage) -> String {
    let all = total(usage);
    let share = |count: u64| format!("{count} ({:.1}%)", 100.0 * count as f64 / all as f64);
    let within = |percent| match percentile(&usage.lifetimes_us, percent) {
        None | Some(u64::MAX) => format!("{percent}% unbounded"),
        Some(micros) => format!("{percent}% within {:?}", Duration::from_micros(micros)),
    };
    let sizes = |tally: &Tally| {
        let most = tally.keys().last().unwrap_or(&0);
        format!("mean {:.2}, at most {most}", sum(tally) as f64 / all as f64)
    };
    if all == 0 {
        return String::new();
    }
    let mean = usage.all_lifetimes.div_f64(all as f64);
    let rows = [
        ("read-only", share(usage.read_only)),
        ("updates", share(usage.updates)),
        ("aborts", share(usage.aborted)),
        ("lifetime", format!("mean {mean:.1?}, {}", [50, 90, 99].map(within).join(", "))),
        ("servers", sizes(&usage.servers)),
        ("machines", sizes(&usage.machines)),
    ];
    let table = output::table(&rows.map(|(name, figures)| [format!("  {name}"), figures]));
    format!("\nTop-level transactions that have ended: {all}\n{table}")
}

fn for_prometheus(counters: &Counters, usage: &Usage) -> String {
    let heading = |name: &str, kind: &str, help: &str| {
        format!("# HELP txn_{name} {help}\n# TYPE txn_{name} {kind}\n")
    };
    let histogram = |name, help, tally: &Tally, bounds: &[u64], unit: f64, sum: f64| {
        let bucket = |&bound: &u64| {
            let count: u64 = tally.range(..=bound).map(|(_, count)| count).sum();
            format!("txn_{name}_bucket{{le=\"{}\"}} {count}\n", bound as f64 / unit)
        };
        let (buckets, all) = (String::from_iter(bounds.iter().map(bucket)), total(usage));
        heading(name, "histogram", help)
            + &format!(
                "{buckets}txn_{name}_bucket{{le=\"+Inf\"}} {all}\ntxn_{name}_sum {sum}\ntxn_{name}_count {all}\n"
            )
    };
    let mut text =
        heading("transactions_total", "counter", "Top-level transactions that have ended.");
    for (outcome, count) in
        [("read_only", usage.read_only), ("update", usage.updates), ("aborted", usage.aborted)]
    {
        text += &format!("txn_transactions_total{{outcome=\"{outcome}\"}} {count}\n");
    }
    let (bounds, seconds) =
        (Vec::from_iter(Usage::lifetime_bounds()), usage.all_lifetimes.as_secs_f64());
    text += &histogram(
        "transaction_lifetime_seconds",
        "From begin to end.",
        &usage.lifetimes_us,
        &bounds,
        1e6,
        seconds,
    );
    for (name, help, tally) in [
        ("transaction_servers", "This node's servers that took part.", &usage.servers),
        (
            "transaction_machines",
            "This node, and those that were reached from it.",
            &usage.machines,
        ),
    ] {
        text += &histogram(name, help, tally, &SIZES, 1.0, sum(tally) as f64);
    }
    for (name, count) in counters {
        text += &heading(name, "untyped", "As in txn stats.");
        text += &format!("txn_{name} {count}\n");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_least_bound_that_holds_so_many() {
        let tally = Tally::from([(100, 5), (200, 4), (900, 1)]);
        let found = [50, 51, 90, 91].map(|percent| percentile(&tally, percent).unwrap());
        assert_eq!((found, percentile(&Tally::new(), 50)), ([100, 200, 200, 900], None));
    }
}
