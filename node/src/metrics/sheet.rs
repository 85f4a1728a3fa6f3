//! One reading of all the metrics, as OpenMetrics text.

use std::fmt;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

/// Names get the prefix `freshbound_`, and those of counters the suffix `_total`. Helps get a full stop.
pub struct Sheet(Registry);

/// A count, or a measure in the base unit.
pub trait Number {
    fn to_f64(self) -> f64;
}

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Series {
    kind: MetricType,
    rows: Vec<(Labels, f64)>,
}

impl Default for Sheet {
    fn default() -> Self {
        Self(Registry::with_prefix("freshbound"))
    }
}

impl Sheet {
    pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

    pub fn counter(&mut self, name: &str, help: &str, value: impl Number) {
        self.add(MetricType::Counter, name, help, [], [([""; 0], value)]);
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Number) {
        self.add(MetricType::Gauge, name, help, [], [([""; 0], value)]);
    }

    /// Each row has a value for each of the `labels`. The caller bounds the number of rows.
    pub fn counters<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&'static str; N],
        rows: impl IntoIterator<Item = ([impl ToString; N], impl Number)>,
    ) {
        self.add(MetricType::Counter, name, help, labels, rows);
    }

    /// Like [`Sheet::counters`].
    pub fn gauges<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&'static str; N],
        rows: impl IntoIterator<Item = ([impl ToString; N], impl Number)>,
    ) {
        self.add(MetricType::Gauge, name, help, labels, rows);
    }

    pub fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        self.0.register(name, help, histogram.clone());
    }

    pub fn into_text(self) -> String {
        let mut all = String::new();
        text::encode(&mut all, &self.0).expect("a string takes any text");
        all
    }

    fn add<const N: usize>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        labels: [&'static str; N],
        rows: impl IntoIterator<Item = ([impl ToString; N], impl Number)>,
    ) {
        let rows = rows.into_iter().map(|(texts, value)| {
            (labels.into_iter().zip(texts.map(|text| text.to_string())).collect(), value.to_f64())
        });
        self.0.register(name, help, Series { kind, rows: rows.collect() });
    }
}

impl EncodeMetric for Series {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let encode = |encoder: &mut MetricEncoder, value: &f64| match self.kind {
            MetricType::Counter => encoder.encode_counter::<NoLabelSet, _, u64>(value, None),
            _ => encoder.encode_gauge(value),
        };
        self.rows.iter().try_for_each(|(labels, value)| {
            if labels.is_empty() {
                encode(&mut encoder, value)
            } else {
                encode(&mut encoder.encode_family(labels)?, value)
            }
        })
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }
}

impl Number for f64 {
    fn to_f64(self) -> f64 {
        self
    }
}

impl Number for u64 {
    fn to_f64(self) -> f64 {
        self as f64
    }
}

impl Number for bool {
    fn to_f64(self) -> f64 {
        self.into()
    }
}

impl Number for std::time::Duration {
    fn to_f64(self) -> f64 {
        self.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::Sheet;

    #[test]
    fn a_label_stays_inside_its_quotes() {
        let mut sheet = Sheet::default();
        sheet.counters("reads", "Reads", ["directory"], [(["a\"} 1\n\\"], 2_u64)]);
        let expected = [
            "# HELP freshbound_reads Reads.",
            "# TYPE freshbound_reads counter",
            r#"freshbound_reads_total{directory="a\"} 1\n\\"} 2.0"#,
            "# EOF",
        ];
        assert_eq!(sheet.into_text().lines().collect::<Vec<_>>(), expected);
    }
}
