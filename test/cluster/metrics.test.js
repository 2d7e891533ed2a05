import { expect } from 'chai';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster, freePort } from '../support/cluster.js';
import { Load } from '../support/load.js';
import { checkWithPromtool, metricsAddress, prometheusFile, scrape } from '../support/metrics.js';
import { eachInSandbox, ROOT, waitFor } from '../support/processes.js';

const DASHBOARDS = join(ROOT, 'config/grafana/dashboards');

/** The sample configuration, with other targets and at a quicker pace. */
async function startPrometheus(box, targets) {
  const config = {
    global: { scrape_interval: '500ms', evaluation_interval: '500ms' },
    rule_files: [prometheusFile('alerts.yaml').path],
    scrape_configs: [{ ...prometheusFile('prometheus.yaml').scrape_configs[0], static_configs: [{ targets }] }],
  };
  writeFileSync(box.path('prometheus.json'), JSON.stringify(config));
  const address = `127.0.0.1:${await freePort()}`;
  const flags = ['--config.file=prometheus.json', '--storage.tsdb.path=series', `--web.listen-address=${address}`];
  const server = box.start('prometheus', flags);
  await server.until('it was ready', () => server.stderr.includes('ready to receive'));
  return async (path, parameters) => {
    const reply = await (await fetch(`http://${address}/api/v1/${path}?${new URLSearchParams(parameters)}`)).json();
    expect(reply.status, `${JSON.stringify(parameters)}: ${reply.error}`).to.equal('success');
    return reply.data;
  };
}

describe("a cluster's metrics", () => {
  let box, cluster, addresses;
  eachInSandbox((sandbox) => (box = sandbox));
  const valuesOf = async (id, name, labels) => (await scrape(addresses[id])).values(name, labels);

  beforeEach(async () => {
    const datastores = { slow: { path: 'slow', maxRate: '100M/s' } };
    cluster = await Cluster.of(box, ['a', 'b'], { metrics: '127.0.0.1:0', datastores, destage: { window: '5s' } });
    addresses = { a: await metricsAddress(cluster.agents.a), b: await metricsAddress(cluster.agents.b) };
  });

  it("give data to every panel's query, through Prometheus", async () => {
    const ask = await startPrometheus(box, Object.values(addresses));
    const loads = [];
    for (const id of ['a', 'b']) {
      loads.push(await Load.create(cluster, id, `vm-${id}`));
      await loads.at(-1).startOn(id);
    }
    // After a scrape that took longer than its interval, a host has no series until the next one.
    const expectData = (query) =>
      waitFor(`finite values of ${query}`, async () => {
        const { result } = await ask('query', { query });
        return result.length > 0 && result.every(({ value }) => Number.isFinite(Number(value[1])));
      });
    await waitFor('both hosts to be seen destaging', async () => {
      const { result } = await ask('query', { query: 'rate(forebay_disk_destaged_bytes_total[1m]) > 0' });
      return result.length === 2;
    });

    for (const file of readdirSync(DASHBOARDS)) {
      const { panels, templating } = JSON.parse(readFileSync(join(DASHBOARDS, file), 'utf8'));
      const [all, one] = [{ __rate_interval: '1m' }, { __rate_interval: '1m' }];
      const fill = (text, chosen) => text.replace(/\$(\w+)/g, (_, name) => chosen[name]);
      for (const { name, query, allValue } of templating.list.filter((it) => it.type === 'query')) {
        const [, series, label] = /^label_values\((.*), (\w+)\)$/.exec(query);
        [one[name]] = await ask(`label/${label}/values`, { 'match[]': fill(series, one) });
        all[name] = allValue;
      }
      for (const { title, targets } of panels.filter((panel) => panel.type !== 'row')) {
        expect(targets, title).not.to.eql([]);
        for (const { expr } of targets) for (const chosen of [all, one]) await expectData(fill(expr, chosen));
      }
    }
    for (const { name, health } of (await ask('rules')).groups[0].rules) expect(health, name).to.equal('ok');
    for (const load of loads) await load.stop();
    await checkWithPromtool(box, (await scrape(addresses.a)).text);
  });

  it('count a forwarded read once for the guest, and follow a disk through a handover and a takeover', async () => {
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write 0 64k');
    await cluster.qemuIo('b', 'vm', 'read 0 4k');
    const read = (id, origin) => valuesOf(id, 'request_bytes_total', { op: 'read', origin });
    expect([await read('b', 'guest'), await read('a', 'guest'), await read('a', 'peer')]).to.eql([[4096], [0], [4096]]);

    await cluster.ask('a', { command: 'drain', disk: 'vm' });
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'b');
    await cluster.untilOwned('vm', 'b');
    expect([await valuesOf('a', 'disk_info'), await valuesOf('b', 'disk_info')]).to.eql([[], [1]]);
    expect((await valuesOf('a', 'destaged_bytes_total'))[0]).to.be.at.least(65_536);
    expect(await valuesOf('a', 'datastore_written_bytes_total')).to.eql([65_536]);
    expect([await valuesOf('a', 'handovers_total'), await valuesOf('b', 'takeovers_total')]).to.eql([[1], [0]]);

    await cluster.agents.b.kill();
    await cluster.qemuIo('a', 'vm', 'read 0 4k');
    expect(await valuesOf('a', 'takeovers_total')).to.eql([1]);
    expect(await valuesOf('a', 'hosts', { state: 'failed' })).to.eql([1]);
  });
});
