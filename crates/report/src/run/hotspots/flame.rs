//! Flame graphs as nested boxes. Radio buttons and CSS select the metric, without a script.

use std::collections::BTreeMap;

use maud::{Html, html};

use super::{HotspotMetric, METRICS, list_function_names, list_stacks};
use crate::Run;
use crate::format::{Formatter, format_share};
use crate::html::render_key;

/// A function with a smaller share of the total is omitted.
const MIN_SHARE: f64 = 0.004;
const SHADE_COUNT: u32 = 3;

/// A function in the call tree.
#[derive(Default)]
struct Node<'a> {
    /// The metric's value, including that of the callees.
    value: f64,
    callees: BTreeMap<&'a str, Node<'a>>,
}

/// Renders a graph of each run, for each metric that is not zero in all of them.
pub(super) fn render(runs: &[Run]) -> Html {
    let mut graphs = Vec::new();
    for (index, metric) in METRICS.iter().enumerate() {
        let roots: Vec<_> = runs
            .iter()
            .map(|run| build_call_tree(run, metric))
            .collect();
        if roots.iter().any(|root| root.value != 0.0) {
            graphs.push((index, metric, roots));
        }
    }
    html! {
        div.choice {
            div.legend {
                @for (position, (index, metric, _)) in graphs.iter().enumerate() {
                    label { input type="radio" name="flame" value=(index) checked[position == 0]; (metric.heading) }
                }
            }
            @for (index, metric, roots) in &graphs {
                div class={ "flames by" (index) } {
                    @for (series, (run, root)) in runs.iter().zip(roots).enumerate() {
                        div {
                            p { (render_key(series, run.name())) ": " ((metric.format)(root.value)) }
                            div.flame { (render_callees(root, root.value, metric.format)) }
                        }
                    }
                }
            }
        }
    }
}

/// Merges the stacks of `run` by function name into a tree of inclusive values of `metric`. The
/// root holds the total.
fn build_call_tree<'a>(run: &'a Run, metric: &HotspotMetric) -> Node<'a> {
    let mut root = Node::default();
    for stack in list_stacks(run) {
        let value = (metric.get_value)(&stack.costs);
        if value == 0.0 {
            continue;
        }
        let mut node = &mut root;
        node.value += value;
        for name in list_function_names(run, &stack.key) {
            node = node.callees.entry(name).or_default();
            node.value += value;
        }
    }
    root
}

/// Renders the subtree below `node`. `total` is the value of the root.
fn render_callees(node: &Node, total: f64, format: Formatter) -> Html {
    html! {
        @for (name, callee) in &node.callees {
            @if callee.value >= total * MIN_SHARE {
                @let shade = name.bytes().map(u32::from).sum::<u32>() % SHADE_COUNT;
                @let share = format_share(callee.value / total);
                div style=(format!("width:{:.2}%", 100.0 * callee.value / node.value)) {
                    span class={ "f" (shade) } title={ (name) ": " (format(callee.value)) ", " (share) } {
                        (name)
                    }
                    (render_callees(callee, total, format))
                }
            }
        }
    }
}
