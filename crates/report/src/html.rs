//! The elements that all pages share. `maud` escapes every value that is not `Html` already.

use maud::{Html, html};

/// The first bytes of every page, which distinguish it from a user's file.
pub const PAGE_SIGNATURE: &str = "<!DOCTYPE html>\n<!-- pcmdimm report -->\n";

/// The number of series colors in the style sheet.
pub(crate) const COLOR_COUNT: usize = 9;

/// How much of a wide page a section takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Width {
    Half,
    Full,
}

/// Renders a complete page. Its content security policy forbids scripts and every fetch.
pub(crate) fn render_document(title: &str, subtitle: &str, body: Html) -> String {
    let page = html! {
        (Html::from_already_escaped_const(PAGE_SIGNATURE))
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy"
                    content="default-src 'none'; style-src 'unsafe-inline'";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) ": " (subtitle) }
                style { (Html::from_already_escaped_const(include_str!("style.css"))) }
            }
            body {
                header { h1 { (title) } p { (subtitle) } }
                main { (body) }
                footer {
                    "Times are modelled, not the host's. Made by pcmdimm "
                    (env!("CARGO_PKG_VERSION")) "."
                }
            }
        }
        "\n"
    };
    // Users' text must not reach a terminal as escape sequences when the page is printed.
    page.into_string().replace(
        |character: char| character.is_control() && character != '\n',
        " ",
    )
}

/// Renders a card with a heading. An empty `caption` is omitted.
pub(crate) fn render_section(heading: &str, caption: &str, width: Width, body: Html) -> Html {
    html! {
        section class=[(width == Width::Full).then_some("wide")] {
            h2 { (heading) }
            @if !caption.is_empty() { p.caption { (caption) } }
            (body)
        }
        "\n"
    }
}

/// Renders `name` after a swatch in the color of `series`.
pub(crate) fn render_key(series: usize, name: &str) -> Html {
    html! { span.key { i class=(get_color_class(series)) {} (name) } }
}

/// Renders a legend from each series' index and name.
pub(crate) fn render_legend<'a>(keys: impl IntoIterator<Item = (usize, &'a str)>) -> Html {
    html! { div.legend { @for (series, name) in keys { (render_key(series, name)) } } }
}

/// Returns the CSS class for the color of `series`. Colors repeat after `COLOR_COUNT` series.
pub(crate) fn get_color_class(series: usize) -> String {
    format!("c{}", series % COLOR_COUNT)
}

pub(crate) fn render_text(text: impl AsRef<str>) -> Html {
    html! { (text.as_ref()) }
}

/// Renders a table that scrolls horizontally if necessary. The first cell of a row is its header.
pub(crate) fn render_table(headings: &[Html], rows: &[Vec<Html>]) -> Html {
    html! {
        div.scroll { table {
            thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
            tbody {
                @for (header, cells) in rows.iter().filter_map(|row| row.split_first()) {
                    "\n"
                    tr { th scope="row" { (header) } @for cell in cells { td { (cell) } } }
                }
                "\n"
            }
        } }
    }
}
