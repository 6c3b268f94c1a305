//! Sizes, as people write and read them.

const UNITS: [&str; 5] = ["B", "K", "M", "G", "T"];

/// A number of bytes, or a number with `K`, `M`, `G` or `T` for powers of 1024.
pub fn parse(text: &str) -> Result<u64, &'static str> {
    let expected = "expected a number of bytes, or a number with K, M, G or T, such as 1.5G";
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = text[..text.len() - unit.len()].parse().map_err(|_| expected)?;
    let power = UNITS.iter().position(|name| *name == unit).or(unit.is_empty().then_some(0));
    let bytes = number * (1u64 << (10 * power.ok_or(expected)?)) as f64;
    if bytes < (1u64 << 60) as f64 { Ok(bytes.round() as u64) } else { Err("it is too large") }
}

pub fn show(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
    let number = bytes as f64 / (1u64 << (10 * power)) as f64;
    format!("{number:.*}{}", usize::from(power > 0 && number < 10.0), UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_shown_parses_again() {
        for (text, bytes) in [("0B", 0), ("1023B", 1023), ("1.5K", 1536), ("500M", 500 << 20)] {
            assert_eq!((parse(text), &*show(bytes)), (Ok(bytes), text));
        }
        assert_eq!([parse("4096"), parse("2G")], [Ok(4096), Ok(2 << 30)]);
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "G", "-1", "1e3", "1 G", "1GB", "1é", "9999999T"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
