/** The pieces that the dashboards are made of. */
import * as common from '@grafana/grafana-foundation-sdk/common';
import * as grafana from '@grafana/grafana-foundation-sdk/dashboard';
import { DataqueryBuilder } from '@grafana/grafana-foundation-sdk/prometheus';
import { PanelBuilder as StatBuilder } from '@grafana/grafana-foundation-sdk/stat';
import { PanelBuilder as GraphBuilder } from '@grafana/grafana-foundation-sdk/timeseries';

const SOURCE = { type: 'prometheus', uid: '${source}' };

/**
 * @param {string} title
 * @param {string} unit
 * @param {Record<string, string>} queries by legend
 */
export function graph(title, unit, queries) {
  const targets = Object.entries(queries).map(([legend, expr], index) =>
    new DataqueryBuilder()
      .refId(String.fromCharCode(65 + index))
      .expr(expr)
      .legendFormat(legend)
      .range(),
  );
  return new GraphBuilder()
    .title(title)
    .datasource(SOURCE)
    .targets(targets)
    .unit(unit)
    .min(0)
    .legend(
      new common.VizLegendOptionsBuilder()
        .showLegend(true)
        .displayMode(common.LegendDisplayMode.List)
        .placement(common.LegendPlacement.Bottom),
    )
    .span(8)
    .height(8);
}

/**
 * @param {string} title
 * @param {string} unit
 * @param {string} expr
 * @param {number} [redFrom]
 */
export function figure(title, unit, expr, redFrom) {
  const steps = [{ value: null, color: 'text' }, ...(redFrom === undefined ? [] : [{ value: redFrom, color: 'red' }])];
  return new StatBuilder()
    .title(title)
    .datasource(SOURCE)
    .withTarget(new DataqueryBuilder().refId('A').expr(expr).instant())
    .unit(unit)
    .reduceOptions(new common.ReduceDataOptionsBuilder().calcs(['lastNotNull']))
    .thresholds(new grafana.ThresholdsConfigBuilder().mode(grafana.ThresholdsMode.Absolute).steps(steps))
    .span(4)
    .height(4);
}

/**
 * @param {string} uid
 * @param {string} title
 * @param {Record<string, string>} choices for each label to choose by, the series that offer its values
 * @param {Record<string, (GraphBuilder | StatBuilder)[]>} rows
 */
export function dashboard(uid, title, choices, rows) {
  const builder = new grafana.DashboardBuilder(title)
    .uid(uid)
    .tags(['forebay'])
    .time({ from: 'now-3h', to: 'now' })
    .refresh('30s')
    .tooltip(grafana.DashboardCursorSync.Crosshair)
    .link(
      new grafana.DashboardLinkBuilder('Forebay')
        .type(grafana.DashboardLinkType.Dashboards)
        .tags(['forebay'])
        .includeVars(true)
        .keepTime(true),
    )
    .withVariable(new grafana.DatasourceVariableBuilder('source').type('prometheus'));
  for (const [label, series] of Object.entries(choices)) {
    builder.withVariable(
      new grafana.QueryVariableBuilder(label)
        .datasource(SOURCE)
        .query(`label_values(${series}, ${label})`)
        .refresh(grafana.VariableRefresh.OnTimeRangeChanged)
        .sort(grafana.VariableSort.AlphabeticalAsc)
        .multi(true)
        .includeAll(true)
        // Also matches `forebay serve`, which has no cluster.
        .allValue('.*')
        .current({ text: 'All', value: '$__all' }),
    );
  }
  let id = 0;
  for (const [name, panels] of Object.entries(rows)) {
    builder.withRow(new grafana.RowBuilder(name).id(++id));
    for (const panel of panels) builder.withPanel(panel.id(++id));
  }
  return builder.build();
}
