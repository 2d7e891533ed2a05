import { expect } from 'chai';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readConfig } from '../../src/agent/config/config.js';
import { findIgnoredZones } from '../../src/agent/config/warnings.js';
import { UsageError } from '../../src/util/errors.js';
import { GiB, MiB } from '../../src/util/units.js';
import { eachInSandbox, ROOT } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const EXAMPLE = readFileSync(join(ROOT, 'config/forebay.yaml'), 'utf8');
const SMALLEST = 'catalog: c\npools: { p: { path: p } }\ndatastores: { d: { path: d } }\n';

describe('a configuration', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const read = (contents) => {
    writeFileSync(box.path('forebay.yaml'), contents);
    return readConfig(box.path('forebay.yaml'), 'a');
  };
  const problem = async (contents) => {
    const error = await failureOf(read(contents));
    expect(error).to.be.instanceOf(UsageError);
    return error.message.replaceAll(box.path('forebay.yaml, '), '');
  };

  it('takes two copies in local pools only with Redis, and with zones that belong to hosts', async () => {
    const local = readFileSync(join(ROOT, 'config/forebay-local.yaml'), 'utf8');
    expect((await read(local)).pools.nvme.isLocal).to.equal(true);
    expect(await problem(local.replace(/^redis:.*/m, ''))).to.include('without redis there is none');
    const zoned = local.replace('local: true', 'local: true, zone: rack1');
    expect(await problem(zoned)).to.include('a local pool is in the zone of its host');
    const { pools } = await read(zoned.replace('copies: 2', ''));
    expect(findIgnoredZones(pools).join()).to.include('pools.nvme.zone has no effect');
  });

  it('gives the same result however it was saved', async () => {
    const clean = await read(EXAMPLE);
    expect(clean.pools.ssd.capacity).to.equal(200 * GiB);
    expect(clean.datastores.sata.maxRate).to.equal(80 * MiB);
    expect(clean.destage).to.deep.equal({
      windowMs: 900_000,
      maxAgeMs: 3_600_000,
      order: 'fifo',
      rejoinBytes: 16 * MiB,
    });
    const windows = EXAMPLE.replaceAll('\n', '\r\n');
    const utf16 = (text) => Buffer.from(text, 'utf16le');
    const respelled = EXAMPLE.replace('200GiB', '200 gib')
      .replace('80MiB/s', '4800 M / MIN')
      .replace('15m', '15 Minutes')
      .replace('fifo', 'FIFO');
    const forms = [
      windows,
      `\ufeff${windows}`,
      utf16(`\ufeff${windows}`),
      utf16(`\ufeff${EXAMPLE}`).swap16(),
      utf16(EXAMPLE),
      respelled,
    ];
    for (const form of [...forms, Buffer.from(`# caf\xe9\n${EXAMPLE}`, 'latin1')])
      expect(await read(form)).to.deep.equal(clean);
  });

  it('has an example whose commented keys are valid too', async () => {
    const all = EXAMPLE.replace(/^redis: .*/m, '').replace(/^# (\s*[a-z]\w+:(?: |$))/gm, '$1');
    for (const file of ['ca.pem', 'client.pem', 'client.key']) writeFileSync(box.path(file), file);
    const config = await read(all);
    expect(config).to.include({ insecure: true, socketMode: 0o660 });
    expect(config.redis.sentinels[2]).to.deep.equal({ host: 'three.example', port: 26_379 });
    expect(String(config.redis.tls.key)).to.equal('client.key');
  });

  it('may be JSON, keeps names as text, and starts relative paths at its own directory', async () => {
    const json = {
      cluster: '007',
      redis: null,
      catalog: 'c',
      pools: { 1: { path: 'p', capacity: 2 * MiB } },
      datastores: { d: {} },
    };
    expect(await read(JSON.stringify(json, null, '\t'))).to.deep.include({
      cluster: '007',
      catalog: box.path('c'),
      pools: { 1: { path: box.path('p'), capacity: 2 * MiB, isLocal: false } },
    });
    expect((await read(`${SMALLEST}cluster: 1.10\nredis:\n`)).cluster).to.equal('1.10');
  });

  it('names each problem with its line, and suggests the key that was meant', async () => {
    expect(await problem(SMALLEST.replace('catalog', 'catlog'))).to.match(
      /^line 1: catlog: unknown key. Did you mean "catalog"\?$/m,
    );
    for (const [added, expected] of [
      ['destage:\n  window: 1m\n  max_age: 1h', /^line 6: destage.max_age: .*"maxAge"/],
      ['destage:\n  window: 15', /^line 5: destage.window: .*with a unit/],
      ['redis:\n  url: redis://x\n  pasword: y', /^line 6: redis.pasword: .*"password"/],
      ['redis: http://:secret@x', /^line 4: redis.url: Write it like redis:(?!.*secret)/],
      ['redis: { sentinels: [x:1] }', /^line 4: redis: .*sentinels and name/],
      ['cluster: ../up', /^line 4: cluster: .*not a name/],
      ['fenceCommand: power off', /^line 4: fenceCommand: expected a list/],
      ['listen:\n  - unix:a\n  - 10809', /^line 6: listen.1: .*not an address/],
      ['cache: { policy: arc }', /^line 4: cache.policy: write blend/],
      ['cache: { size: 1T }', /^line 4: cache.size: .*up to 32 GiB/],
      ['copies: 3', /^line 4: copies: .*1 or 2/],
      ['copies: 2', /^line 4: copies: .*only zone p, with p. Add a pool/],
      ['placement: { threshold: -1 }', /^line 4: placement.threshold: .*from 0 to 100/],
      ['placement: { skew: 1% }', /^line 4: placement.skew: Write a number/],
      ['placement: { fullnessLimit: 0.9 }', /^line 4: placement.fullnessLimit: .*as 90%/],
      ['timeZone: Mars', /^line 4: timeZone: .*like Europe/],
      ['schedules:\n  - { at: "61 * * * *", drain: all }', /^line 5: schedules.0.at: .*Write minute, hour/],
      ['schedules:\n  - { at: "0 1 * * *" }', /^line 5: .*one of maxRate, drain, scrub and snapshot/],
      ['schedules:\n  - { at: "0 1 * * *", datastore: d, maxRate: 1M/s }', /^line 5: .*like during/],
      ['schedules:\n  - { during: "0 8-17 * * *", datastore: d, maxRate: 1M/s }', /^line 5: .*for one minute/],
      ['schedules:\n  - { during: "* 8 * * *", datastore: e, maxRate: 1M/s }', /^line 5: .*no such datastore/],
      ['schedules:\n  - { at: "0 0 1 * 1#5", drain: all }', /^line 5: .*no coming time/],
      ['schedules:\n  - during: * 8 * * *', /^line 5: .*in quotes/],
      ['catalog: again', /^line 4: .*unique/],
      ['zzzzzzzzzzzzzz: 1', /^line 4: .*The keys here are: cluster/],
    ]) {
      expect(await problem(SMALLEST + added)).to.match(expected);
    }
    expect(await problem(SMALLEST.replace('{ p:', '{ "a b":'))).to.match(/^line 2: .*not a name/);
    expect(await problem('')).to.match(/catalog: this key is needed/);
    expect(await problem(Buffer.from(SMALLEST.replace('path: d', 'path: caf\xe9'), 'latin1'))).to.match(
      /^line 3: .*UTF-8/,
    );
    expect(await problem(Buffer.alloc(MiB + 1, '#'))).to.match(/larger than 1 MiB/);
  });
});
