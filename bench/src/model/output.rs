//! The model's report, as text.

use std::fmt::Write;

use super::costs::{Cost, Costs};
use super::scenario::Scenario;
use super::validate::{Figures, Trial};
use super::{Report, Row};
use crate::report::{grouped, percent};

const COSTS_A_LINE: usize = 7;

pub fn text(report: &Report) -> String {
    let mut text = format!(
        "PROJECTION, not a measurement: real engines in virtual time, with a core for each shard.\n\
         Memory bandwidth and the network card are left out.\n\n{}",
        costs(&report.costs, &report.costs_from)
    );
    if !report.validation.is_empty() {
        text += &validation(&report.validation);
    }
    let Some(first) = report.rows.first() else { return text };
    let _ = write!(
        text,
        "\nProjected with {} connections a shard:\n{}\nFor each request, and the shards' idle time:\n{}",
        first.scenario.connections_per_shard,
        rates(&report.rows),
        traffic(&report.rows)
    );
    text
}

fn costs(costs: &Costs, source: &str) -> String {
    let items = Vec::from_iter(Cost::all().map(|cost| format!("{} {}", cost.name(), costs[cost])));
    let lines = Vec::from_iter(items.chunks(COSTS_A_LINE).map(|items| items.join(", ")));
    format!("Costs in nanoseconds ({source}):\n  {}\n", lines.join(",\n  "))
}

fn names(scenario: &Scenario) -> [String; 3] {
    [scenario.workload.name(), scenario.depth.to_string(), scenario.shards.to_string()]
}

fn rates(rows: &[Row]) -> String {
    let ratio = |ratio: Option<f64>| ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default();
    let mut lines = Vec::new();
    for row in rows {
        for (index, class) in row.projection.classes.iter().enumerate() {
            let mut cells =
                Vec::from(if index == 0 { names(&row.scenario) } else { Default::default() });
            cells.extend([
                class.class.label().to_owned(),
                class.connections.to_string(),
                grouped(class.requests_per_second),
                grouped(class.latency_us.p50),
                grouped(class.latency_us.p99),
            ]);
            if index == 0 {
                cells.extend(
                    [Some(row.over_one_shard), row.over_none, row.p99_over_none].map(ratio),
                );
            }
            lines.push(cells);
        }
    }
    let headings = "workload|depth|shards|class|connections|requests/s|p50 µs|p99 µs\
        |over 1 shard|over none|p99 over none";
    table(headings, lines)
}

fn traffic(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        let (each, idle) = (&row.projection.per_request, &row.projection.idle);
        let counts =
            [each.messages, each.swaps, each.wake_ups, each.line_moves, each.bulk_line_moves];
        let least = idle.iter().copied().fold(1.0, f64::min);
        let most = idle.iter().copied().fold(0.0, f64::max);
        let mean = idle.iter().sum::<f64>() / idle.len() as f64;
        let mut cells = Vec::from(names(&row.scenario));
        cells.extend(counts.map(|count| format!("{count:.3}")));
        cells.push(grouped(each.cpu_ns));
        cells.extend([least, mean, most].map(percent));
        cells
    };
    let headings = "workload|depth|shards|messages|swaps|wake-ups|line moves|in bulk|CPU ns\
        |least idle|mean|most";
    table(headings, rows.iter().map(cells).collect())
}

fn validation(trials: &[Trial]) -> String {
    let cells = |trial: &Trial| {
        let mut cells = Vec::from(names(&trial.scenario));
        let place = if trial.load_shares_cores { "shared" } else { "own core" };
        cells.extend([place.to_owned(), percent(trial.load_busy)]);
        let figures: [fn(&Figures) -> f64; 3] =
            [|it| it.requests_per_second, |it| it.cpu_ns_per_request, |it| it.p50_us];
        for figure in figures {
            let (real, model) = (figure(&trial.measured), figure(&trial.projected));
            let error = format!("{:+.0}%", (model / real - 1.0) * 100.0);
            cells.extend([grouped(real), grouped(model), error]);
        }
        cells
    };
    let headings = "workload|depth|shards|load|busy|real requests/s|model|error\
        |real CPU ns|model|error|real p50 µs|model|error";
    let mut text = format!(
        "\nThe model beside real servers on loopback:\n{}\n\
         The model is told what a batch cost the load in each real run. Where the load is always\n\
         busy, that decides the rate, and only the server's CPU time tests the model.\n",
        table(headings, trials.iter().map(cells).collect())
    );
    if trials.iter().any(|trial| trial.load_shares_cores) {
        text += "\"shared\": this host has no core left for the load, so it ran on the shards' cores. The model\n\
            takes that time from them, but has no scheduler that switches between load and shard.\n";
    }
    text
}

/// Bars separate the headings. The first column is aligned to the left, and the others to the right.
fn table(headings: &str, mut lines: Vec<Vec<String>>) -> String {
    lines.insert(0, headings.split('|').map(str::to_owned).collect());
    let width = |column: usize| {
        let cells = lines.iter().filter_map(|cells| cells.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths = Vec::from_iter((0..lines[0].len()).map(width));
    let mut text = String::new();
    for cells in &lines {
        let mut line = format!("{:<1$}", cells[0], widths[0]);
        for (cell, width) in cells.iter().zip(&widths).skip(1) {
            let _ = write!(line, "  {cell:>width$}");
        }
        let _ = writeln!(text, "{}", line.trim_end());
    }
    text
}
