import { expect } from 'chai';
import { formatResults } from '../../src/cli/simulation-text.js';
import { GiB, MiB } from '../../src/util/units.js';
import { summarize } from '../../src/sim/report/summary.js';
import { makeResults, resultsNamed, SAMPLES } from '../support/results.js';

/** Pools of 1, 2 and 4 GiB, with peaks of 60, 30 and 20 MiB/s. The second is the scenario's. */
function sized(delays, options) {
  const results = makeResults(options);
  results.sizing = delays.map((delayedWrites, index) => ({
    poolBytes: 2 ** index * GiB,
    peakBytesPerSecond: (60 * MiB) / (index + 1),
    optimumPeakBytesPerSecond: 10 * MiB,
    delayedWrites,
  }));
  results.scenario.poolBytes = 2 * GiB;
  results.policies.direct.peakBytesPerSecond = 600 * MiB;
  return { ...results, writtenBytes: 50 * GiB, optimumPeakBytesPerSecond: 10 * MiB, recommendedPoolBytes: 4 * GiB };
}

describe('the summary of a simulation', () => {
  it('describes the scenario and its outages', () => {
    expect(summarize(sized([0, 0, 0], { hosts: 1 })).title).to.equal(
      'office: 4 disks on 1 host, 50 GiB written in 12h',
    );
    expect(summarize(SAMPLES['half a day']).setting).not.to.match(/Outages|Agents plan/);
    expect(summarize(SAMPLES['weeks with outages']).setting)
      .to.include('Agents plan every 15s')
      .and.include('Redis at 55.6h for 5m; datastore sata at 9.3d for 27.8h; host3 at 25.5d for good.');
  });

  it('gives each peak as a multiple of the optimum, unless it was had by delaying writes', () => {
    const results = sized([0, 0, 0]);
    results.policies.perHost.peakBytesPerSecond = 45 * MiB;
    Object.assign(results.policies.coordinated, {
      peakBytesPerSecond: 12.5 * MiB,
      deviationBytesPerSecond: MiB,
      maxDirtyBytes: GiB,
      oldestDirtySeconds: 90,
      delayedWrites: 1200,
    });
    const { rows } = summarize(results).policies;
    expect(rows.map((row) => row[2])).to.deep.equal(['60.0x', '4.50x', '-', '1.00x']);
    expect(rows.slice(2)).to.deep.equal([
      ['Coordinated plan', '12.5 MiB/s', '-', '1 MiB/s', '1 GiB', '1.5m', '1,200'],
      ['Offline optimum', '10 MiB/s', '1.00x', '-', '-', '-', '-'],
    ]);
  });

  it('lists the datastores only when there are several', () => {
    expect(summarize(makeResults()).datastores).to.equal(undefined);
    const { datastores, conclusion } = summarize(makeResults({ datastores: ['a', 'b'] }));
    expect(datastores.rows.map(([name]) => name)).to.deep.equal(['a', 'b']);
    expect(conclusion).to.include('Datastore a may be as slow as 9 MiB/s. Datastore b may be');
  });

  it("marks the scenario's pool and the recommended one", () => {
    const marks = (results) => summarize(results).sizing.rows.map((row) => row.at(-1));
    const results = sized([0, 0, 0]);
    expect(marks(results)).to.deep.equal(['', 'this scenario', 'recommended']);
    expect(marks({ ...results, recommendedPoolBytes: 2 * GiB })).to.deep.equal(['', 'recommended, this scenario', '']);
  });

  it('concludes with the pool, the rate, and the pools that delay writes', () => {
    const answer =
      'The recommended pool is 4 GiB of SSD, plus 96 MiB that the disks keep ready. ' +
      'With it the plan peaks at 20 MiB/s, where writing directly needs 600 MiB/s. The datastore may be as slow as 9 MiB/s.';
    const conclusion = (delays) => summarize(sized(delays)).conclusion;
    expect(conclusion([9, 0, 0])).to.equal(answer);
    expect(conclusion([9, 1, 0])).to.equal(`${answer} The scenario's own pool, 2 GiB, delays 1 write.`);
    expect(conclusion([9, 5, 2])).to.equal(
      `${answer} Even the largest pool tried, 4 GiB, delays 2 writes, and the scenario's own, 2 GiB, delays 5 writes.`,
    );
  });

  it('does not take the speed of a saturated datastore for what writing directly needs', () => {
    const results = sized([0, 0, 0]);
    results.policies.direct.delayedWrites = 40;
    expect(summarize(results).conclusion).to.include('writing directly reaches 600 MiB/s and delays 40 writes.');
  });

  it('puts cautions first', () => {
    expect(summarize({ ...sized([0, 0, 0]), cautions: ['Mind.'] }).conclusion).to.match(/^Mind. The recommended/);
  });

  it('fits a terminal of 100 columns', () => {
    for (const results of [...Object.values(SAMPLES), resultsNamed('x'.repeat(250)), resultsNamed('a b '.repeat(60))]) {
      const text = formatResults(results);
      expect(text).not.to.match(/.{101}|NaN|Infinity|undefined/);
      const { title, conclusion } = summarize(results);
      for (const words of [title, conclusion]) expect(text.replace(/\s/g, '')).to.include(words.replace(/\s/g, ''));
    }
  });

  it('keeps control characters from the terminal', () => {
    const text = formatResults(resultsNamed('a\x1b[2J\r\n\x9b\u202eb'));
    expect(text.replaceAll('\n', '')).not.to.match(/[\p{Cc}\p{Cf}]/u);
    expect(text).to.include('a\ufffd[2J\ufffd\ufffd\ufffd\ufffdb: ');
  });
});
