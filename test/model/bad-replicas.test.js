import { expect } from 'chai';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { sleep } from '../../src/util/clock.js';
import { payloadPosition } from '../../src/log/record.js';
import { Scene } from '../soak/scene.js';
import { partsOf } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const BLOCKS = 3;
const play = (poolCount, work) => Scene.play({ poolCount }, work);
const untilWholeIn = (scene, ...pools) =>
  scene.until(`whole replicas in ${pools}`, () => {
    const { shared, pools: replicas } = scene.record;
    return `${shared.pools}` === `${pools}` && !replicas.some((it) => it.fromEpoch) && scene.owned;
  });

/** Stages three blocks, one record each, and gives where the second record and its payload lie. */
async function stage(scene) {
  // The site's own checks would report the damage that these tests do.
  scene.guest.durability.isLost = true;
  for (let number = 0; number < BLOCKS; number++)
    await scene.guest.model.change(scene.guest, 'write', number * 4096, 4096);
  const [segment] = scene.insides.log.liveSegments;
  const record = (await segment.readRecords(0))[1];
  return { header: record.position, payload: payloadPosition(record), unused: segment.sizeBytes / 2 };
}

function corrupt(scene, pool, position) {
  scene.files(pool, /epoch-1-.*01\.seg$/)[0].bytes[position + 70] ^= 1;
}

/** Makes every read of one byte of a segment fail. Returns a function that ends that. */
function makeUnreadable(scene, pool, at) {
  const pattern = new RegExp(`^/${pool}/.*epoch-1-.*01\\.seg$`);
  let isHit = false;
  const trouble = () => (isHit ? { error: 'EIO' } : undefined);
  // Only this hook is told a read's range. It is called just before the troubles are asked.
  for (const host of scene.site.hosts)
    host.onCall = (_, path, range) =>
      (isHit = pattern.test(path) && range?.position <= at && at < range.position + range.length);
  scene.site.troubles.add(trouble);
  return () => scene.site.troubles.delete(trouble);
}

async function expectOnlySecondBlockLost(scene) {
  const { guest } = scene;
  for (const number of [0, 2]) await scene.until('a read', () => guest.model.checkRead(guest, number * 4096, 4096));
  expect((await failureOf(guest.read(4096, 4096))).code).to.equal('EIO');
}

const losePool = (scene, pool) => scene.trouble(new RegExp(`^/${pool}/`), { error: 'EIO' });

async function moveLog(scene, ...pools) {
  await scene.ask({ command: 'moveLog', disk: 'vm1', pools });
  await scene.ask({ command: 'awaitMove', disk: 'vm1', pools });
}

describe('a backfill', () => {
  for (const error of ['EIO', 'ENOSPC']) {
    it(`gives up a new replica whose writes fail with ${error}, and tries another pool`, () =>
      play(3, async (scene) => {
        await stage(scene);
        await scene.ask({ command: 'set', disk: 'vm1', copies: 1 });
        await scene.until('the old replica to go', () => !scene.record.shared.stale);
        let failing;
        scene.site.troubles.add((_, operation, path) => {
          const pool = operation === 'write' && /^\/(\w+)\/.*\.part$/.exec(path)?.[1];
          return pool && pool === (failing ??= pool) ? { error } : undefined;
        });
        await scene.ask({ command: 'set', disk: 'vm1', copies: 2 });
        await scene.until('a first try', () => failing);
        await untilWholeIn(scene, 'ssd', failing === 'ssd2' ? 'ssd3' : 'ssd2');
        await scene.expectWhole();
      }));
  }

  it('calls a move off when the new pool fails its writes', () =>
    play(3, async (scene) => {
      await stage(scene);
      scene.trouble(/\.part$/, { error: 'EIO' });
      expect((await failureOf(moveLog(scene, 'ssd', 'ssd3'))).message).to.include('called off');
      await untilWholeIn(scene, 'ssd', 'ssd2');
    }));

  for (const part of ['unused', 'header']) {
    it(`loses nothing to an unreadable block in the survivor: ${part}`, () =>
      play(3, async (scene) => {
        makeUnreadable(scene, 'ssd2', (await stage(scene))[part]);
        losePool(scene, 'ssd');
        await untilWholeIn(scene, 'ssd2', 'ssd3');
        losePool(scene, 'ssd2');
        await scene.crashOwner();
        await scene.expectWhole();
      }));
  }

  for (const [how, spoil] of Object.entries({ unreadable: makeUnreadable, corrupt })) {
    it(`brings over the rest when staged data in the survivor is ${how}, and never serves that`, () =>
      play(3, async (scene) => {
        spoil(scene, 'ssd2', (await stage(scene)).payload);
        losePool(scene, 'ssd');
        await untilWholeIn(scene, 'ssd2', 'ssd3');
        losePool(scene, 'ssd2');
        await scene.crashOwner();
        await expectOnlySecondBlockLost(scene);
      }));
  }

  it('does not take a survivor that fails for a while for bad blocks', () =>
    play(3, async (scene) => {
      await stage(scene);
      const release = scene.trouble(/\.part$/, { delayMs: 500 });
      losePool(scene, 'ssd');
      await scene.until('the backfill', () => scene.owned?.control.replicas.report().backfill);
      const end = scene.trouble(/^\/ssd2\/.*epoch-1-.*seg$/, { error: 'EIO' });
      release();
      await sleep(scene.site.clock, 20_000);
      expect(scene.record.pools[1].fromEpoch).to.equal(2);
      end();
      await untilWholeIn(scene, 'ssd2', 'ssd3');
      losePool(scene, 'ssd2');
      await scene.crashOwner();
      await scene.expectWhole();
    }));
});

describe('the replica that stays', () => {
  const keepOne = (scene) => scene.ask({ command: 'set', disk: 'vm1', copies: 1 });

  for (const part of ['header', 'payload']) {
    it(`has a corrupt ${part} repaired before the other replica is given up`, () =>
      play(2, async (scene) => {
        corrupt(scene, 'ssd', (await stage(scene))[part]);
        await keepOne(scene);
        await untilWholeIn(scene, 'ssd');
        await scene.crashOwner();
        await scene.expectWhole();
      }));
  }

  it('keeps the other replica if it cannot be repaired', () =>
    play(2, async (scene) => {
      makeUnreadable(scene, 'ssd', (await stage(scene)).payload);
      expect((await failureOf(keepOne(scene))).message).to.match(/cannot be repaired.*Nothing was changed/);
      expect(scene.record.shared).to.deep.include({ copies: 2, pools: ['ssd', 'ssd2'] });
    }));

  it('does not mind bad blocks in the replica that goes', () =>
    play(2, async (scene) => {
      makeUnreadable(scene, 'ssd2', (await stage(scene)).payload);
      await keepOne(scene);
      await untilWholeIn(scene, 'ssd');
      await scene.expectWhole();
    }));

  it('is checked by the next owner if the last one died before it could', () =>
    play(2, async (scene) => {
      corrupt(scene, 'ssd', (await stage(scene)).payload);
      const { storage } = partsOf(scene.owner.agent);
      await RecordWriter.withoutEpoch(storage.catalog, await storage.readDisk('vm1')).changeSettings(() => ({
        copies: 1,
      }));
      await scene.crashOwner();
      await untilWholeIn(scene, 'ssd');
      await scene.expectWhole();
    }));

  it('is repaired in a move, also where the backfill read the other replica', () =>
    play(3, async (scene) => {
      corrupt(scene, 'ssd2', (await stage(scene)).payload);
      await moveLog(scene, 'ssd2', 'ssd3');
      losePool(scene, 'ssd3');
      await scene.crashOwner();
      await scene.expectWhole();
    }));

  it('calls a move off if only the replica that would go might have some data', () =>
    play(3, async (scene) => {
      const { payload } = await stage(scene);
      corrupt(scene, 'ssd2', payload);
      const end = makeUnreadable(scene, 'ssd', payload);
      expect((await failureOf(moveLog(scene, 'ssd2', 'ssd3'))).message).to.include('No replica was given up');
      await untilWholeIn(scene, 'ssd', 'ssd2');
      end();
      await scene.expectWhole();
    }));
});
