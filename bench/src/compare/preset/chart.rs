//! SVG charts. They have a background of their own, so they read on a light or a dark page.

use std::error::Error;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::plan::{Workload, counted};
use super::results::{CaseResult, LIMIT_WARNING, Results, Sample};

const SIZE: (u32, u32) = (800, 460);
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];
/// The share of a case's width that its bars take.
const GROUP_WIDTH: f64 = 0.84;

type Drawn = Result<(), Box<dyn Error>>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

struct Measure {
    axis: &'static str,
    of: fn(&Sample) -> f64,
}

const RATE: Measure =
    Measure { axis: "Requests a second (more is better)", of: |sample| sample.requests_per_second };
const COST: Measure = Measure {
    axis: "Server CPU ns a request (less is better)",
    of: |sample| sample.cpu_ns_per_request,
};

#[derive(Clone, Copy)]
enum Shape {
    Bars,
    Lines,
}

struct Chart<'a> {
    results: &'a Results,
    cases: &'a [&'a CaseResult],
    measure: Measure,
    shape: Shape,
}

/// The name and the text of each file.
pub fn all(results: &Results) -> crate::Result<Vec<(&'static str, String)>> {
    let (scaling, depths): (Vec<_>, Vec<_>) =
        results.cases.iter().partition(|result| result.case.workload == Workload::Mixed);
    let charts = [
        ("depths.svg", &depths, RATE, Shape::Bars),
        ("cpu.svg", &depths, COST, Shape::Bars),
        ("shards.svg", &scaling, RATE, Shape::Lines),
    ];
    let charts = charts.into_iter().filter(|(_, cases, ..)| !cases.is_empty());
    let render = charts.map(|(name, cases, measure, shape)| {
        let mut svg = String::new();
        let drawn = Chart { results, cases, measure, shape }.draw(&mut svg);
        drawn.map(|()| (name, svg)).map_err(|error| format!("cannot draw {name}: {error}"))
    });
    render.collect()
}

impl Chart<'_> {
    fn draw(&self, svg: &mut String) -> Drawn {
        let page = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let first = self.cases[0].case;
        let (title, across) = match self.shape {
            Shape::Bars => (
                format!("GET and SET on {}", counted(first.shards, "shard")),
                "Command and pipeline depth",
            ),
            Shape::Lines => (first.load(), "Shards, or threads of a peer"),
        };
        self.draw_captions(&page, &title)?;

        let servers = self.cases.iter().flat_map(|case| &case.servers);
        let top = servers.map(|server| (self.measure.of)(&server.median)).fold(1.0, f64::max);
        let unit = Unit::of(top);
        let mut plot = ChartBuilder::on(&page)
            .margin(20)
            .margin_top(90)
            .margin_bottom(32)
            .x_label_area_size(48)
            .y_label_area_size(80)
            .build_cartesian_2d(-0.5..self.cases.len() as f64 - 0.5, 0.0..top * 1.1)?;
        plot.configure_mesh()
            .disable_x_mesh()
            .x_labels(0)
            .y_labels(6)
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .y_label_formatter(&|&value| unit.tick(value))
            .label_style((FONT, 15))
            .x_desc(across)
            .y_desc(self.measure.axis)
            .draw()?;
        for (place, result) in self.cases.iter().enumerate() {
            let label = match self.shape {
                Shape::Bars => result.case.load(),
                Shape::Lines => result.case.shards.to_string(),
            };
            let (x, y) = plot.backend_coord(&(place as f64, 0.0));
            page.draw_text(&label, &centred(15), (x, y + 22))?;
        }
        (0..self.results.servers.len())
            .try_for_each(|server| self.draw_server(&mut plot, server, unit))?;
        Ok(page.present()?)
    }

    fn draw_captions(&self, page: &DrawingArea<SVGBackend, Shift>, title: &str) -> Drawn {
        let text = |text: &str, size: u32, at| page.draw_text(text, &(FONT, size).into(), at);
        text(title, 22, (20, 14))?;
        text(
            &format!("{}; {}", self.results.conditions(), self.results.host.cpu_model),
            14,
            (20, 40),
        )?;
        let mut x = 20;
        for (index, server) in self.results.servers.iter().enumerate() {
            page.draw(&Rectangle::new([(x, 63), (x + 12, 75)], colour(index).filled()))?;
            text(&server.name, 16, (x + 18, 64))?;
            x += 40 + 8 * server.name.chars().count() as i32;
        }
        if self.cases.iter().any(|case| case.is_limited()) {
            text(LIMIT_WARNING, 15, (20, SIZE.1 as i32 - 22))?;
        }
        Ok(())
    }

    fn draw_server(&self, plot: &mut Plot, index: usize, unit: Unit) -> Drawn {
        let width = GROUP_WIDTH / self.results.servers.len() as f64;
        let mut line = Vec::new();
        for (place, case) in self.cases.iter().enumerate() {
            let server = &case.servers[index];
            let (middle, y) = (place as f64, (self.measure.of)(&server.median));
            let paint =
                colour(index).mix(if server.limited_by_generator { 0.55 } else { 1.0 }).filled();
            let area = plot.plotting_area();
            match self.shape {
                Shape::Bars => {
                    let left = middle - GROUP_WIDTH / 2.0 + width * index as f64;
                    area.draw(&Rectangle::new([(left, 0.0), (left + width * 0.92, y)], paint))?;
                    let label = Text::new(unit.figure(y) + server.mark(), (0, -3), centred(14));
                    area.draw(&(EmptyElement::at((left + width * 0.46, y)) + label))?;
                }
                Shape::Lines => {
                    area.draw(&Circle::new((middle, y), 5, paint))?;
                    if server.limited_by_generator {
                        let mark = Text::new(server.mark(), (11, 6), centred(20));
                        area.draw(&(EmptyElement::at((middle, y)) + mark))?;
                    }
                    line.push((middle, y));
                }
            }
        }
        if line.len() > 1 {
            plot.draw_series(LineSeries::new(line, colour(index).stroke_width(2)))?;
        }
        Ok(())
    }
}

fn colour(server: usize) -> RGBColor {
    COLOURS[server % COLOURS.len()]
}

fn centred(size: u32) -> TextStyle<'static> {
    TextStyle::from((FONT, size)).pos(Pos::new(HPos::Center, VPos::Bottom))
}

/// The multiple in which a chart gives all of its numbers.
#[derive(Clone, Copy)]
struct Unit {
    size: f64,
    suffix: &'static str,
}

impl Unit {
    /// The unit of a chart whose highest value is `top`.
    fn of(top: f64) -> Self {
        match top {
            1e6.. => Self { size: 1e6, suffix: "M" },
            1e3.. => Self { size: 1e3, suffix: "k" },
            _ => Self { size: 1.0, suffix: "" },
        }
    }

    /// A label of the axis, without trailing zeros.
    fn tick(self, value: f64) -> String {
        let multiple = (value / self.size * 100.0).round() / 100.0;
        if multiple == 0.0 { "0".to_owned() } else { format!("{multiple}{}", self.suffix) }
    }

    /// A label of a bar, with three digits.
    fn figure(self, value: f64) -> String {
        let multiple = value / self.size;
        let decimals = match multiple {
            99.95.. => 0,
            9.995.. => 1,
            _ => 2,
        };
        format!("{multiple:.decimals$}{}", self.suffix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_numbers_of_a_chart_have_one_unit() {
        let unit = Unit::of(16_900.0);
        assert_eq!([0.0, 5e3, 1e4].map(|value| unit.tick(value)), ["0", "5k", "10k"]);
        assert_eq!([868.0, 16_900.0].map(|value| unit.figure(value)), ["0.87k", "16.9k"]);
        let unit = Unit::of(1.4e6);
        assert_eq!([5e5, 1e6, 1.5e6].map(|value| unit.tick(value)), ["0.5M", "1M", "1.5M"]);
        assert_eq!(Unit::of(631e3).figure(631e3), "631k");
    }
}
