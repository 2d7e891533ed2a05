/** A short spell of the fault simulation. `test/long/soak.test.js` runs many more seeds, and takes each safeguard out. */
import { expect } from 'chai';
import { countIn, soak } from '../soak/command.js';
import { checkEdit, SAFEGUARDS } from '../soak/safeguards.js';

const SEEDS = 50 * Number(process.env.SEED_SCALE ?? 1);

describe('whole agents under simulated faults', function () {
  this.timeout(SEEDS * 6000);

  it(`keep their promises through ${SEEDS} seeds`, async () => {
    const { status, stdout } = await soak(String(SEEDS), '--jobs', '1');
    expect(status, stdout).to.equal(0);
    expect(stdout).to.include(`${SEEDS} passed, 0 failed`);
    // Fifty seeds make about a hundred, so a change of timing cannot bring this to none.
    expect(countIn(stdout, 'batches'), stdout).to.be.above(0);
  });

  it('do exactly the same for the same seed', async () => {
    const [first, second] = [await soak('--replay', '5'), await soak('--replay', '5')];
    expect(first.stdout).to.include('opened the disk').and.equal(second.stdout);
  });

  it('still have each safeguard where the simulation takes it out', () => {
    for (const { edit } of Object.values(SAFEGUARDS)) checkEdit(edit);
  });
});
