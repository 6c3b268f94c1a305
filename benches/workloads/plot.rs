//! The ratios as a bar chart in SVG, on a logarithmic axis.

use std::fmt::Write;

use crate::Ratios;

const SERIES: [(&str, &str); 3] =
    [("overlayfs, no commit", "#9aa5b1"), ("served view", "#1f6fb2"), ("overlay view", "#e08a1e")];
const WIDTH: usize = 820;
const TOP: usize = 44;
const ROW: usize = 38;
const BAR: usize = 10;

/// The axis runs from a half to 32.
fn x(ratio: f64) -> f64 {
    310.0 + 78.0 * (ratio.clamp(0.5, 32.0).log2() + 1.0)
}

pub fn draw(rows: &[(&str, Ratios)]) -> String {
    let bottom = TOP + ROW * rows.len();
    let height = bottom + 44;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="12">
<rect width="{WIDTH}" height="{height}" fill="white"/>
"#
    );
    let mut put = |element: String| writeln!(svg, "{element}").unwrap();
    let text = |x: f64, y: usize, more: &str, words: &str| {
        format!(r#"<text x="{x:.0}" y="{y}" {more}>{words}</text>"#)
    };
    let block = |x: f64, y: usize, width: f64, colour: &str| {
        format!(
            r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="{}" fill="{colour}"/>"#,
            BAR - 1
        )
    };
    for (left, (name, colour)) in [310.0, 480.0, 600.0].into_iter().zip(SERIES) {
        put(block(left, 14, 14.0, colour));
        put(text(left + 20.0, 23, "", name));
    }
    for tick in [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0] {
        let (at, colour) = (x(tick), if tick == 1.0 { "#333" } else { "#ddd" });
        put(format!(r#"<path d="M{at} {}V{bottom}" stroke="{colour}"/>"#, TOP - 6));
        put(text(at, bottom + 14, r#"text-anchor="middle""#, &tick.to_string()));
    }
    put(text(
        x(4.0),
        bottom + 34,
        r#"text-anchor="middle""#,
        "time, as a multiple of the bare command's",
    ));
    for (top, (name, ratios)) in (TOP..).step_by(ROW).zip(rows) {
        put(text(300.0, top + 19, r#"text-anchor="end""#, name));
        for ((y, &ratio), (_, colour)) in (top..).step_by(BAR).zip(ratios).zip(SERIES) {
            let (start, end) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
            put(block(start, y, end - start, colour));
            put(text(end + 4.0, y + 8, r#"font-size="9""#, &format!("{ratio:.2}")));
        }
    }
    svg + "</svg>\n"
}
