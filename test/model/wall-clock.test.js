import { expect } from 'chai';
import { newShared } from '../../src/storage/new-disk.js';
import { newRecord } from '../../src/staging/open.js';
import { sleep } from '../../src/util/clock.js';
import { KiB, MiB } from '../../src/util/units.js';
import { readAll } from '../soak/generations.js';
import { SharedImage } from '../soak/image.js';
import { Scene } from '../soak/scene.js';
import { insidesOf, ownedDisk, partsOf, reachDisk } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const DAY_MS = 86_400_000;
const YEAR_MS = 365 * DAY_MS;

/** A cluster with a disk `db` whose first block tells which write came last. */
class ClockScene {
  wrongByMs = 0;
  snapshotCount = 0;

  static play({ wrongByMs = 0, sizeBytes = 64 * KiB, windowMs }, work) {
    return Scene.play({ guests: 0 }, async (scene) => {
      const { site } = scene;
      const db = Object.assign(new ClockScene(), { scene, site, host: site.hosts[0] });
      if (windowMs) site.config.destage.windowMs = windowMs;
      db.setClocks(wrongByMs);
      await db.add('db', sizeBytes);
      return work(db);
    });
  }

  get nowMs() {
    return this.host.process.wallMs();
  }

  get snapshots() {
    return this.owned().control.snapshots.history.snapshots.filter((snapshot) => !snapshot.isDeleting);
  }

  owned(name = 'db') {
    return ownedDisk(this.host.agent, name);
  }

  /** Sets every host's clock this far from the true time. */
  setClocks(wrongByMs) {
    this.site.clock.wallOffsetMs += wrongByMs - this.wrongByMs;
    this.wrongByMs = wrongByMs;
  }

  async add(name, sizeBytes = 64 * KiB) {
    const { env, storage } = partsOf(this.host.agent);
    this.site.images.set(name, new SharedImage(this.site, Buffer.alloc(sizeBytes), true));
    const shared = newShared(env, undefined, 'slow', ['ssd']);
    await storage.catalog.update({ name, version: 0 }, { ...newRecord(env, 'soak'), image: name, sizeBytes, shared });
    await reachDisk(this.host.agent, name);
  }

  ask(command, fields) {
    return this.scene.ask({ command, disk: 'db', disks: ['db'], ...fields }, this.host);
  }

  sleep(spanMs) {
    return sleep(this.site.clock, spanMs);
  }

  /** Writes each value in turn, three seconds apart. */
  async write(...values) {
    for (const [index, value] of values.entries()) {
      if (index > 0) await this.sleep(3000);
      await this.owned().device.write(0, Buffer.alloc(4 * KiB, value));
    }
  }

  /** What a snapshot of that time holds. */
  async valueAt(atMs) {
    const name = `past${++this.snapshotCount}`;
    await this.ask('createSnapshot', { name, atMs });
    return (await readAll(this.site, `db@${name}`, this.host))[0];
  }

  valueAgo(spanMs) {
    return this.valueAt(this.nowMs - spanMs);
  }

  async refusalAgo(spanMs) {
    return (await failureOf(this.valueAgo(spanMs))).message;
  }

  async restart(meanwhile) {
    for (const host of this.site.hosts) host.kill();
    meanwhile?.();
    await this.host.start();
    await reachDisk(this.host.agent, 'db');
  }

  async takeOver(meanwhile) {
    this.host.cutPower();
    meanwhile();
    this.host = this.site.hosts[1];
    await this.scene.until('the takeover', () => this.owned());
  }

  /** Takes a snapshot every two seconds. */
  async schedule(keep) {
    const schedule = { job: 'snapshot', cron: '*/2 * * * * *', timeZone: 'UTC', name: 'auto' };
    this.site.config.schedules.push({ ...schedule, keep: { last: 0, hourly: 0, daily: 0, ...keep } });
    for (const { agent } of this.site.hosts) await this.site.clock.standStillFor(partsOf(agent).schedules.load());
  }
}

const CORRECTIONS = {
  'while the agent runs': (db) => db.setClocks(0),
  'across a restart': (db) => db.restart(() => db.setClocks(0)),
  'across a takeover': (db) => db.takeOver(() => db.setClocks(0)),
};

describe('a clock that ran ahead and is corrected', () => {
  for (const [how, correct] of Object.entries(CORRECTIONS)) {
    for (const [what, wrongByMs, isStaged] of [
      ['a day, with writes staged', DAY_MS, true],
      ['ten years, with nothing staged', 10 * YEAR_MS, false],
    ]) {
      it(`leaves schedules, dates and the past right ${how}, after ${what}`, () =>
        ClockScene.play({ wrongByMs }, async (db) => {
          await db.schedule({ last: 2 });
          await db.write(1, 2);
          if (!isStaged) await db.ask('drain');
          await correct(db);
          await db.sleep(7000);
          expect(db.snapshots).to.have.length(2);
          for (const { timeMs } of db.snapshots) expect(db.nowMs - timeMs).to.be.within(0, 4500);
          expect(await db.valueAgo(2000)).to.equal(2);
          await db.write(3, 4);
          expect([await db.valueAgo(2000), await db.valueAgo(4000)]).to.deep.equal([3, 2]);
          expect(partsOf(db.host.agent).counts.missedSnapshots).to.equal(0);
        }));
    }
  }

  for (const wrongByMs of [10_000, DAY_MS, 100 * YEAR_MS]) {
    it(`moves the dates of staged writes back with it, by ${wrongByMs} ms`, () =>
      ClockScene.play({}, async (db) => {
        await db.write(1);
        await db.sleep(3000);
        db.setClocks(wrongByMs);
        await db.write(2, 3);
        db.setClocks(0);
        await db.sleep(3000);
        await db.write(4, 5);
        const values = [];
        for (const seconds of [1.5, 4.5, 7.5, 10.5]) values.push(await db.valueAgo(seconds * 1000));
        expect(values).to.deep.equal([4, 3, 2, 1]);
      }));
  }

  it('keeps the past since then through a later crash, and refuses what the wrong clock dated', () =>
    ClockScene.play({}, async (db) => {
      await db.write(1);
      db.setClocks(DAY_MS);
      await db.write(2);
      db.setClocks(0);
      await db.sleep(3000);
      await db.write(3, 4);
      const lastMs = db.nowMs;
      await db.restart();
      expect(await db.valueAt(lastMs - 1500)).to.equal(3);
      expect((await failureOf(db.valueAt(lastMs - 4500))).message).to.include('dated by a clock that differed');
    }));

  it('refuses the time before a restart, when the dates of the wrong clock are no longer ahead', () =>
    ClockScene.play({ wrongByMs: 30_000 }, async (db) => {
      await db.write(1);
      await db.sleep(40_000);
      await db.restart(() => db.setClocks(0));
      expect(await db.refusalAgo(20_000)).to.include('dated by a clock that differed');
    }));

  it('does not move the dates of writes from before it went wrong', () =>
    ClockScene.play({}, async (db) => {
      await db.write(1, 2);
      const lastMs = db.nowMs;
      await db.restart(() => db.setClocks(DAY_MS));
      db.setClocks(0);
      expect(await db.valueAt(lastMs - 1500)).to.equal(1);
    }));

  it('gives no snapshot of a disk that was half restored', () =>
    ClockScene.play({ wrongByMs: DAY_MS, sizeBytes: 2 * MiB }, async (db) => {
      await db.owned().device.write(0, Buffer.alloc(2 * MiB, 1));
      await db.ask('createSnapshot', { name: 'a' });
      await db.owned().device.write(0, Buffer.alloc(2 * MiB, 2));
      await db.ask('drain');
      const heal = db.scene.trouble(/\.seg$/, { delayMs: 200 });
      const { log } = insidesOf(db.owned());
      const { nextSequence } = log;
      const restoring = db.ask('restoreSnapshot', { name: 'a' });
      await db.scene.until('its first record', () => log.nextSequence > nextSequence);
      const duringMs = db.nowMs - DAY_MS;
      await restoring;
      heal();
      db.setClocks(0);
      expect((await failureOf(db.valueAt(duringMs))).message).to.include('was being restored');
      expect(await db.valueAgo(0)).to.equal(1);
    }));

  it('takes a scheduled snapshot whose name it has used already', () =>
    ClockScene.play({ wrongByMs: 10_000 }, async (db) => {
      await db.sleep(70_000);
      await db.schedule({ last: 20 });
      await db.sleep(4500);
      const [{ name }] = db.snapshots;
      db.setClocks(0);
      await db.sleep(10_000);
      expect(db.snapshots.map((one) => one.name)).to.include.members([name, `${name}-2`]);
      expect(partsOf(db.host.agent).counts.missedSnapshots).to.equal(0);
    }));

  it("keeps the order of one guest's disks", () =>
    ClockScene.play({ wrongByMs: DAY_MS }, async (db) => {
      await db.add('journal');
      for (const disk of ['db', 'journal']) await db.ask('setVm', { disk, vm: 'guest' });
      await db.write(1);
      await db.owned().device.flush();
      await db.restart(() => db.setClocks(0));
      await reachDisk(db.host.agent, 'journal');
      const imageValue = (name) => db.site.images.get(name).medium.bytes[0];
      for (const value of [1, 2]) {
        await db.owned('journal').device.write(0, Buffer.alloc(4 * KiB, value));
        await db.owned('journal').device.flush();
        await db.write(value + 1);
        await db.owned().device.flush();
      }
      const seen = [];
      db.host.onLanded = (target) => target === 'image' && seen.push(`${imageValue('db')}${imageValue('journal')}`);
      await db.ask('drain', { disk: 'journal' });
      await db.ask('drain');
      expect([...new Set(seen)]).to.deep.equal(['10', '11', '21', '22', '32']);
    }));
});

describe('a clock that steps forward', () => {
  it('runs no missed jobs, and deletes no more snapshots than one new day does', () =>
    ClockScene.play({}, async (db) => {
      await db.schedule({ last: 10 });
      await db.sleep(6500);
      const before = db.snapshots.map(({ name }) => name);
      db.setClocks(YEAR_MS);
      await db.sleep(2500);
      expect(db.snapshots.map(({ name }) => name)).to.include.members(before);
      expect(db.snapshots.length - before.length).to.be.within(1, 3);
    }));

  it('keeps the times that it showed, and refuses one that it jumped over if a write may lie on either side', () =>
    ClockScene.play({}, async (db) => {
      await db.write(1, 2);
      const lastMs = db.nowMs;
      db.setClocks(DAY_MS);
      expect(await db.valueAt(lastMs - 1500)).to.equal(1);
      expect(await db.refusalAgo(1500)).to.include('jumped from');
      await db.sleep(3000);
      await db.write(3);
      expect(await db.valueAgo(2000)).to.equal(2);
    }));

  it('after it was behind, lets no restart mistake its writes for older ones', () =>
    ClockScene.play({}, async (db) => {
      await db.write(1, 2);
      const lastMs = db.nowMs;
      db.setClocks(-DAY_MS);
      await db.write(3);
      await db.restart(() => db.setClocks(0));
      expect((await failureOf(db.valueAt(lastMs - 1500))).message).to.include('reaches back to');
    }));
});

describe('the rewind window', () => {
  const STEPS = {
    'is put back': (db) => db.setClocks(0),
    'is put back across a restart': (db) => db.restart(() => db.setClocks(0)),
    'steps forward': (db) => db.setClocks(2 * DAY_MS),
  };
  for (const [how, step] of Object.entries(STEPS)) {
    it(`holds destaging back for the window and no longer when the clock ${how}`, () =>
      ClockScene.play({ wrongByMs: DAY_MS, windowMs: 1000 }, async (db) => {
        await db.ask('set', { rewindMs: 10_000 });
        await db.write(1);
        await step(db);
        await db.write(2);
        const { log } = insidesOf(db.owned());
        await db.sleep(9000);
        expect(log.nextSequence - log.checkpointSequence).to.equal(2);
        await db.sleep(2000);
        expect(log.isDrained).to.equal(true);
      }));
  }
});
