//! The report as one SVG: for each row, a bar for each side, on a scale of its own that starts at zero.

use super::figures::{Row, Spread};

const WIDTH: usize = 960;
const MARGIN: usize = 20;
const LINE: usize = 20;
const BARS_START: f64 = 140.0;
const LONGEST_BAR: f64 = 440.0;
const FIGURES_START: usize = 600;

const STYLE: &str = "text{font:13px sans-serif;fill:#222}.work{font-weight:bold}.title{font:bold 18px sans-serif}\
    .ours{fill:#4c8fd6}.peer{fill:#b8b8b8}line{stroke:#222}.mark{stroke:#c25e00;stroke-width:2;stroke-dasharray:4 2}\
    .met{fill:#17692f}.missed{fill:#b3261e;font-weight:bold}";

const LEGEND: &str = "A bar is the median, a black line spans the rounds, and a dashed line is the target for \
    Freshbound's bar. Each row has its own scale.";

pub fn svg(caption: &str, rows: &[Row]) -> String {
    let mut plot = Plot { elements: Vec::new(), baseline: MARGIN };
    plot.line("title", "Freshbound beside its peers");
    plot.line("", caption);
    plot.line("", LEGEND);
    rows.iter().for_each(|row| plot.row(row));
    let (height, body) = (plot.baseline + MARGIN, plot.elements.join("\n"));
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}'>\n\
         <style>{STYLE}</style>\n<rect width='100%' height='100%' fill='white'/>\n{body}\n</svg>\n"
    )
}

struct Plot {
    elements: Vec<String>,
    /// Of the latest line of text.
    baseline: usize,
}

impl Plot {
    fn row(&mut self, row: &Row) {
        self.baseline += LINE / 2;
        self.line("work", &row.work);
        let verdict_class = row.is_met().map_or("", |is_met| if is_met { "met" } else { "missed" });
        self.text(verdict_class, WIDTH - MARGIN, "end", &row.verdict());
        let top = self.baseline + 5;
        let figures = row.sides.iter().flat_map(|side| side.figures.iter().copied());
        let largest = figures.chain(row.mark()).fold(f64::MIN_POSITIVE, f64::max);
        let length = |figure: f64| figure / largest * LONGEST_BAR;
        for (side, class) in row.sides.iter().zip(["ours", "peer"]) {
            self.line("", side.name);
            self.text("", FIGURES_START, "start", &side.summary(row.unit));
            let Some(Spread { lowest, median, highest }) = Spread::of(&side.figures) else { continue };
            let (y, middle, width) = (self.baseline - 12, self.baseline - 5, length(median));
            let [from, to] = [lowest, highest].map(|figure| BARS_START + length(figure));
            self.elements.extend([
                format!("<rect class='{class}' x='{BARS_START}' y='{y}' width='{width:.1}' height='14'/>"),
                format!("<line x1='{from:.1}' x2='{to:.1}' y1='{middle}' y2='{middle}'/>"),
            ]);
        }
        if let Some(mark) = row.mark() {
            let (x, bottom) = (BARS_START + length(mark), self.baseline + 5);
            self.elements.push(format!("<line class='mark' x1='{x:.1}' x2='{x:.1}' y1='{top}' y2='{bottom}'/>"));
        }
    }

    fn line(&mut self, class: &str, text: &str) {
        self.baseline += LINE;
        self.text(class, MARGIN, "start", text);
    }

    fn text(&mut self, class: &str, x: usize, anchor: &str, text: &str) {
        let (y, text) = (self.baseline, text.replace('&', "&amp;").replace('<', "&lt;"));
        self.elements.push(format!("<text class='{class}' x='{x}' y='{y}' text-anchor='{anchor}'>{text}</text>"));
    }
}
