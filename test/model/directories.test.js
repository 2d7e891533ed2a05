import { expect } from 'chai';
import { makeDurableDirectory } from '../../src/io/files.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { Volume } from '../fakes/volume.js';
import { forEachSeed } from '../support/seeds.js';

describe('a new directory', () => {
  it('is durable with all its parents, whatever other processes that make those are doing', () =>
    forEachSeed(500, async (seed) => {
      const [clock, volume, random] = [new VirtualClock(), new Volume(), new SeededRandom(seed)];
      const make = async (path) => {
        const process = new SimulatedProcess(clock, random, () => ({ delayMs: random.pick([0, 0, 0, 1, 3, 50]) }));
        await makeDurableDirectory(new SimulatedFiles(process, volume), path);
        expect(volume.isDurable(path), path).to.equal(true);
      };
      await clock.run(Promise.all(['/a/b/c/d', '/a/b/c/e', '/a/b/f', '/a/b/c/d/g'].map(make)));
    }));
});
