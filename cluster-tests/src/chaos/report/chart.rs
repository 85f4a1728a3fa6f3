//! Charts as inline SVG. All have the same time axis, and shade the faults of the nodes behind their data.

use std::time::Duration;

use super::figures::Series;
use super::page::escape;
use crate::chaos::fault::{Lane, Struck};

const WIDTH: f64 = 1100.0;
const LEFT: f64 = 160.0;
const RIGHT: f64 = WIDTH - 16.0;
const TOP: f64 = 10.0;
const PLOT_HEIGHT: f64 = 170.0;
const ROW_HEIGHT: f64 = 18.0;
const AXIS_HEIGHT: f64 = 24.0;

/// Told apart with any kind of colour vision.
const COLOURS: [&str; 8] = ["#0072b2", "#009e73", "#e69f00", "#cc79a7", "#d55e00", "#56b4e9", "#777777", "#b8a900"];

pub enum Scale {
    /// In percent, with the limit drawn at 100.
    ShareOfLimit,
    /// In powers of ten, with this unit.
    Logarithmic(&'static str),
}

pub struct Charts<'a> {
    pub length: Duration,
    pub faults: &'a [Struck],
}

impl Charts<'_> {
    /// A row for each kind of fault. The pale end of a bar is the time that the cluster took to recover.
    pub fn timeline(&self) -> String {
        let mut rows: Vec<_> = self.faults.iter().map(|struck| struck.fault).collect();
        rows.sort_unstable();
        rows.dedup();
        let mut body = String::new();
        for (row, &fault) in rows.iter().enumerate() {
            let y = TOP + row as f64 * ROW_HEIGHT;
            body += &level(y + ROW_HEIGHT / 2.0, &fault.to_string(), "grid");
            let colour = COLOURS[fault.lane() as usize];
            for struck in self.faults.iter().filter(|struck| struck.fault == fault) {
                let (x, detail) = (self.x(struck.held.start), escape(&struck.detail));
                for (end, opacity) in [(struck.recovered, 0.35), (struck.held.end, 1.0)] {
                    let (y, width, height) = (y + 3.0, (self.x(end) - x).max(2.0), ROW_HEIGHT - 6.0);
                    body += &format!(
                        "<rect x='{x:.1}' y='{y}' width='{width:.1}' height='{height}' rx='2' fill='{colour}' \
                         opacity='{opacity}'><title>{detail}</title></rect>"
                    );
                }
            }
        }
        self.frame("Faults over time", TOP + rows.len() as f64 * ROW_HEIGHT, &body)
    }

    /// A dot for each value of each named series.
    pub fn dots(&self, title: &str, scale: &Scale, series: &[(&str, &Series)]) -> String {
        let values = || series.iter().flat_map(|(_, values)| values.iter().flatten().copied());
        let highest = values().fold(0.0, f64::max);
        let (low, high, place): (f64, f64, fn(f64) -> f64) = match scale {
            Scale::ShareOfLimit => (0.0, highest.max(100.0) * 1.1, |value| value),
            Scale::Logarithmic(_) => {
                let lowest = values().filter(|value| *value > 0.0).fold(1.0, f64::min);
                (lowest.log10().floor(), highest.max(10.0).log10().ceil(), f64::log10)
            }
        };
        let y = |value: f64| TOP + PLOT_HEIGHT * (1.0 - (place(value).max(low) - low) / (high - low));
        let mut body = match scale {
            Scale::ShareOfLimit => {
                let other = if highest > 200.0 { highest.round() } else { 50.0 };
                let grid: String = [0.0, other].map(|share| level(y(share), &format!("{share}%"), "grid")).concat();
                grid + &level(y(100.0), "the bound", "limit")
            }
            Scale::Logarithmic(unit) => (low as i32..=high as i32)
                .map(|power| 10f64.powi(power))
                .map(|value| level(y(value), &format!("{value} {unit}"), "grid"))
                .collect(),
        };
        let mut legend = String::new();
        for (&(name, values), colour) in series.iter().zip(COLOURS.iter().cycle()) {
            legend += &format!("<span><i style='background:{colour}'></i>{}</span>", escape(name));
            body += &format!("<g fill='{colour}'>");
            for (slot, value) in values.iter().enumerate().filter_map(|(slot, value)| Some((slot, (*value)?))) {
                let x = LEFT + (RIGHT - LEFT) * (slot as f64 + 0.5) / values.len() as f64;
                body += &format!("<circle cx='{x:.1}' cy='{:.1}' r='2'/>", y(value));
            }
            body += "</g>";
        }
        format!("{}<p class='legend'>{legend}</p>", self.frame(title, TOP + PLOT_HEIGHT, &body))
    }

    fn frame(&self, title: &str, bottom: f64, body: &str) -> String {
        let height = bottom + AXIS_HEIGHT;
        let mut svg = format!("<svg viewBox='0 0 {WIDTH} {height}' role='img' aria-label='{}'>", escape(title));
        for struck in self.faults.iter().filter(|struck| struck.fault.lane() == Lane::Nodes) {
            let (x, height) = (self.x(struck.held.start), bottom - TOP);
            let width = self.x(struck.recovered) - x;
            svg += &format!("<rect class='shade' x='{x:.1}' y='{TOP}' width='{width:.1}' height='{height}'/>");
        }
        let seconds = self.length.as_secs();
        let step = [1, 2, 5, 10, 30, 60, 300].into_iter().find(|step| seconds / step <= 15).unwrap_or(seconds / 10);
        for second in (0..=seconds).step_by(step as usize) {
            let (x, y) = (self.x(Duration::from_secs(second)), bottom + 16.0);
            svg += &format!("<text x='{x:.1}' y='{y}' text-anchor='middle'>{second} s</text>");
        }
        svg + body + "</svg>"
    }

    fn x(&self, time: Duration) -> f64 {
        LEFT + (RIGHT - LEFT) * time.div_duration_f64(self.length).min(1.0)
    }
}

/// A labelled line across the plot.
fn level(y: f64, label: &str, class: &str) -> String {
    let (x, baseline, label) = (LEFT - 8.0, y + 4.0, escape(label));
    format!(
        "<line class='{class}' x1='{LEFT}' x2='{RIGHT}' y1='{y:.1}' y2='{y:.1}'/>\
         <text x='{x}' y='{baseline:.1}' text-anchor='end'>{label}</text>"
    )
}
