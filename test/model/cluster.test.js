import { join } from 'node:path';
import { expect } from 'chai';
import { FAULTS } from '../soak/run.js';
import { eachInSandbox, ROOT } from '../support/processes.js';

const SEEDS = 200 * Number(process.env.SEED_SCALE ?? 1);

describe('whole agents under simulated faults', function () {
  this.timeout(SEEDS * 3000);
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const soak = (...words) => box.run(process.execPath, join(ROOT, 'test/soak/main.js'), '--jobs', '1', ...words);

  it(`keep their promises through ${SEEDS} seeds, which have every kind of fault`, async () => {
    const { status, stdout } = await soak(String(SEEDS));
    expect(status, stdout).to.equal(0);
    expect(stdout).to.include(`${SEEDS} passed, 0 failed`);
    for (const kind of Object.keys(FAULTS)) expect(stdout).to.match(new RegExp(` ${kind} [1-9]`));
  });

  for (const [safeguard, promise, faults] of [
    ['sync', '1', 'powerCut'],
    ['lease', '[124]', 'pause,seemsDead'],
    ['barrier', '3', 'drain'],
    ['lock', '[34]', 'strandedWrite,pause'],
  ]) {
    it(`are caught without the ${safeguard}, by a seed that replays`, async () => {
      const found = await soak('2000', '--bail', '--with', faults, '--without', safeguard);
      expect(found.status).to.equal(1);
      expect(found.stdout).to.match(new RegExp(`^promise ${promise}`));
      const [failure, replay] = found.stdout.split('\n');
      const replayed = await soak(...replay.split(' -- ')[1].split(' '));
      expect(replayed.stdout).to.include(`FAILED: ${failure}`);
    });
  }

  it('do exactly the same for the same seed', async () => {
    const [first, second] = [await soak('--replay', '5'), await soak('--replay', '5')];
    expect(first.stdout).to.include('opened the disk').and.equal(second.stdout);
  });
});
