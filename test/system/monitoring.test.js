import { expect } from 'chai';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkWithPromtool, MANUAL, metricsAddress, prometheusFile, scrape } from '../support/metrics.js';
import { eachInSandbox, ROOT } from '../support/processes.js';

describe('monitoring', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('reports a served disk under its name, whatever that holds', async () => {
    const disk = 'a"} 1\\n ü,b/c/1';
    const server = await box.serve('vm.raw', '--size', '1M', '--name', disk, '--metrics', '127.0.0.1:0');
    const address = await metricsAddress(server);
    await box.qemuIo(box.uri('nbd.sock', encodeURIComponent(disk)), 'write 0 64k', 'read 0 4k');
    expect((await box.forebay('drain')).status).to.equal(0);
    const { text, values } = await scrape(address);
    await checkWithPromtool(box, text);
    expect(values('request_bytes_total', { origin: 'guest', op: 'write' })).to.eql([65_536]);
    expect(values('request_bytes_total', { origin: 'guest', op: 'read' })).to.eql([4096]);
    expect(values('disk_destaged_bytes_total', { disk })[0]).to.be.at.least(65_536);
    expect(values('datastore_written_bytes_total')).to.eql([65_536]);
    for (const op of ['write', 'flush']) expect(values('datastore_calls_total', { op }), op).to.eql([1]);
    expect(values('max_bytes_per_second')).to.eql([]);

    const second = await box.forebay('serve', 'other.raw', '--size', '1M', '--metrics', address);
    expect(second).to.include({ status: 1 });
    expect(second.stderr).to.include(`cannot listen on ${address}: it is in use`);
    expect((await server.stop()).status).to.equal(0);
  });

  it('suggests coalesce for a guest whose flushes the datastore cannot keep up with', async () => {
    await box.nbdkit('slow.sock', '--filter=delay', 'memory', '8M', 'delay-write=500ms');
    await box.serve(box.uri('slow.sock'), '--name', 'db', '--staging', 'pool', '--staging-size', '1M');
    const load = ['--rw=randwrite', '--bs=4k', '--fsync=1', '--time_based', '--runtime=1h'];
    const guest = box.start('fio', ['--name=db', '--thread', '--ioengine=nbd', `--uri=${box.uri()}`, ...load]);
    await guest.until('the advice came', async () => (await box.diskStatus()).suggestedOrder === 'coalesce');
    const { stdout } = await box.forebay('status');
    expect(stdout).to.match(/^db: Seeks and flushes .*start it again with: --order coalesce$/ms);
  });

  it('has a scrape configuration and alert cases that promtool accepts', async () => {
    await box.must('promtool', 'check', 'config', prometheusFile('prometheus.yaml').path);
    await box.must('promtool', 'test', 'rules', prometheusFile('alerts.test.yaml').path);
  });

  it('has a firing case, a quiet case and a runbook entry for each alert', () => {
    const rules = prometheusFile('alerts.yaml').groups.flatMap((group) => group.rules);
    const cases = prometheusFile('alerts.test.yaml').tests.flatMap((test) => test.alert_rule_test);
    const entries = [...MANUAL.matchAll(/^### (Forebay\w+)\n\n\w/gm)].map(([, name]) => name);
    expect(entries).to.have.members(rules.map((rule) => rule.alert));
    for (const { alert, expr, annotations } of rules) {
      const fires = cases.filter((it) => it.alertname === alert).map((it) => it.exp_alerts.length > 0);
      expect(fires, alert).to.include.members([true, false]);
      expect(annotations.runbook).to.equal(`docs/monitoring.md#${alert.toLowerCase()}`);
      for (const name of expr.match(/forebay_\w+/g) ?? [])
        expect(MANUAL).to.include(`| \`${name.replace(/_bucket$/, '')}\``);
    }
  });

  it('has the dashboards that their source gives; npm run dashboards renews them', async () => {
    const read = (directory) =>
      readdirSync(directory).map((file) => [file, readFileSync(join(directory, file), 'utf8')]);
    mkdirSync(box.path('fresh'));
    await box.must(process.execPath, join(ROOT, 'scripts/dashboards/main.js'), 'fresh');
    expect(read(join(ROOT, 'config/grafana/dashboards'))).to.eql(read(box.path('fresh')));
  });
});
