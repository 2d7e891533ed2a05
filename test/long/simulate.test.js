import { readFileSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { sum } from '../../src/rate/share.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

const SCENARIO = 'hosts: 3\nduration: 10m\ndestage: { window: 2m }\ndisks: [{ workload: bursts, every: 4m }]\n';

describe('forebay simulate', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const simulate = (...words) => box.must(FOREBAY, 'simulate', ...words);

  it('runs with no arguments, and answers both questions', async () => {
    const text = await simulate();
    for (const row of ['Writing directly', 'Each host alone', 'Coordinated plan', 'Offline optimum'])
      expect(text).to.match(new RegExp(`^${row} +[\\d.]+ MiB/s`, 'm'));
    expect(text).to.match(/The recommended pool is \d+ GiB.*datastore\smay\sbe\sas\sslow/s);
  });

  it('gives the same output for the same seed, and another for another', async () => {
    writeFileSync(box.path('s.yaml'), SCENARIO);
    const outputs = [];
    for (const seed of ['7', '7', '8'])
      outputs.push(
        (await simulate('s.yaml', '--seed', seed, '--json', '--html', 'a.html')) + readFileSync(box.path('a.html')),
      );
    expect(outputs[0]).to.include('<svg').and.equal(outputs[1]).and.not.equal(outputs[2]);
  });

  it('accounts for every byte of a gzipped trace on each host, in the fields that scripts rely on', async () => {
    writeFileSync(box.path('t.gz'), gzipSync('time,disk,write_bytes\n60,a,6000001\n120,a,0\n180,a,90000000\n'));
    const results = JSON.parse(
      await simulate('--trace', 't.gz', '--hosts', '2', '--staging-size', '1G', '--window', '5m', '--json'),
    );
    expect(results).to.include({ stepSeconds: 10, writtenBytes: 2 * 96_000_001 });
    expect(results.policies).to.have.all.keys('direct', 'perHost', 'coordinated');
    for (const { destagedSeries, peakBytesPerSecond, maxDirtyBytes, delayedWrites } of Object.values(
      results.policies,
    )) {
      expect(sum(destagedSeries, Number)).to.equal(results.writtenBytes);
      expect(peakBytesPerSecond)
        .to.equal(Math.max(...destagedSeries) / 10)
        .and.be.at.least(results.optimumPeakBytesPerSecond);
      expect(maxDirtyBytes).to.be.within(0, results.writtenBytes);
      expect(delayedWrites).to.equal(0);
    }
    expect(sum(results.hostShares, (host) => sum(host.destagedSeries, Number))).to.equal(results.writtenBytes);
  });

  it('refuses what is wrong with status 2, and overwrites nothing', async () => {
    const trace = 'time,disk,write_bytes\n60,a,1\n120,a,lots\n';
    writeFileSync(box.path('t.csv'), trace);
    for (const [words, complaint] of [
      [['--trace', 't.csv'], /t.csv, line 3/],
      [['--trace', 'none.csv'], /none.csv/],
      [['--trace', 't.csv', '--trace', './t.csv'], /named twice/],
      [['--hosts', '0'], /--hosts/],
      [['--html', 't.csv'], /does not end in .html/],
      [['--html', 'no/such/page.html'], /cannot write the page/],
    ]) {
      const { status, stdout, stderr } = await box.run(FOREBAY, 'simulate', ...words);
      expect({ status, stdout }).to.deep.equal({ status: 2, stdout: '' });
      expect(stderr).to.match(complaint);
    }
    expect(readFileSync(box.path('t.csv'), 'utf8')).to.equal(trace);
  });
});
