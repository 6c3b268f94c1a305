//! Durations, as people write and read them.

use std::time::Duration;

const NANOSECONDS: [(&str, f64); 4] = [("ms", 1e6), ("s", 1e9), ("m", 60e9), ("h", 3600e9)];

/// Far beyond any real wait, and small enough to add to any clock.
const MAX: Duration = Duration::from_secs(1_000_000 * 3600);

/// A number with `ms`, `s`, `m` or `h`. Zero needs no unit.
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let expected = "expected a number with ms, s, m or h, such as 500ms or 1.5m";
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = text[..text.len() - unit.len()].parse().map_err(|_| expected)?;
    let (_, scale) = NANOSECONDS.iter().find(|(name, _)| *name == unit).ok_or(expected)?;
    let duration = Duration::from_nanos((number * scale).round() as u64);
    if duration > MAX { Err("the limit is 1000000h") } else { Ok(duration) }
}

/// In whole units of the largest size that fits.
pub fn show_roughly(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m", seconds / 60),
        seconds @ ..86400 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_and_fractions_parse() {
        let cases = [("0", 0), ("0s", 0), ("250ms", 250), ("0.1s", 100), ("1.5m", 90_000)];
        for (text, milliseconds) in cases.into_iter().chain([("2h", 7_200_000)]) {
            assert_eq!(parse(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        let huge = format!("{}h", "9".repeat(400));
        for text in ["", "5", "s", ".s", "-1s", "1e3s", "infs", "1 s", "1d", "1m30s", "1é", &huge]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn ages_round_down() {
        let shown = [59, 60, 7199, 86400].map(|seconds| show_roughly(Duration::from_secs(seconds)));
        assert_eq!(shown, ["59s", "1m", "1h", "1d"]);
    }
}
