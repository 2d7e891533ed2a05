/** Clusters of one name on one Redis, with real agents of this version and of the release of format 1. */
import { expect } from 'chai';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { CatalogIdentity } from '../../src/catalog/identity.js';
import { Cluster, startRedis } from '../support/cluster.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, ROOT, Sandbox, waitFor } from '../support/processes.js';

const LAST_RELEASE = 'f12bfcd306cd7487487d216d5f48180e0bd22330';

/** Starts the agents that `older` lists from the release of format 1. */
class MixedCluster extends Cluster {
  static olderProgram;
  older = [];

  async launch(id) {
    const flags = ['--host-id', id, '--listen', `unix:${id}.sock`, '--admin', `unix:${id}.admin`];
    const program = this.older.includes(id) ? MixedCluster.olderProgram : FOREBAY;
    const agent = (this.agents[id] = this.box.start(program, ['agent', '--config', this.file, ...flags]));
    await agent.until('it served', () => agent.stdout.includes('Serving'));
  }

  async restart(id, older) {
    await this.agents[id].stop();
    this.older = older;
    await this.start(id);
  }

  async snapshots(id, disk) {
    return (await this.must(id, 'snapshot', 'list', disk)).match(/\bs-\w+/g) ?? [];
  }

  untilOneCoordinator() {
    return waitFor('one coordinator', async () => {
      const [a, b] = await Promise.all([this.status('a'), this.status('b')]);
      return a.coordinator !== null && a.coordinator === b.coordinator && a.term === b.term;
    });
  }
}

describe('clusters of one name on one Redis', () => {
  let box;
  let redis;
  let build;
  eachInSandbox((sandbox) => (box = sandbox));
  beforeEach(async () => (redis = await startRedis(box)));

  before(async () => {
    build = new Sandbox();
    await build.must('git', '-C', ROOT, 'archive', '--output', build.path('release.tar'), LAST_RELEASE);
    await build.must('tar', '-xf', 'release.tar');
    symlinkSync(join(ROOT, 'node_modules'), build.path('node_modules'));
    await build.must(build.path('node_modules/.bin/tsc'), '--noCheck', '--declaration', 'false');
    MixedCluster.olderProgram = build.path('bin/forebay.js');
  });
  after(() => build.close());

  function prepare({ db = 0, older = [], level = 2 }) {
    const own = new Sandbox();
    box.defer(() => own.close());
    // This is how a catalog of the release of format 1 is recognised.
    if (level === 1) mkdirSync(own.path('catalog/test/hosts'), { recursive: true });
    return Object.assign(new MixedCluster(own, { redis: `${redis.url}/${db}` }), { older });
  }

  /** Host b owns the disk, so a snapshot that is asked of host a goes through Redis. */
  async function populate(cluster) {
    await cluster.start('a', 'b');
    await cluster.create('b', 'vm');
    await cluster.must('b', 'snapshot', 'create', 'vm', '--name', 's-both');
    return cluster;
  }

  async function expectApart(one, two) {
    await one.must('a', 'snapshot', 'create', 'vm', '--name', 's-one');
    await two.must('a', 'snapshot', 'create', 'vm', '--name', 's-two');
    await two.must('a', 'snapshot', 'delete', 'vm@s-both', '--yes');
    expect(await one.snapshots('b', 'vm')).to.have.members(['s-both', 's-one']);
    expect(await two.snapshots('b', 'vm')).to.have.members(['s-two']);
    for (const cluster of [one, two]) await cluster.untilOneCoordinator();
  }

  const OLD = { level: 1, older: ['a', 'b'] };
  for (const [name, first, second] of [
    ['in different databases', {}, { db: 1 }],
    ['in one database', {}, {}],
    ['at level 1 in one database', { level: 1 }, { level: 1 }],
    ['when one runs the release of format 1', {}, OLD],
    ['when one runs the release of format 1, and the other is still at level 1', { level: 1 }, { ...OLD, db: 1 }],
  ]) {
    it(`keep their commands apart ${name}`, async () => {
      await expectApart(...(await Promise.all([first, second].map((it) => populate(prepare(it))))));
    });
  }

  it('keep their commands apart when one has a copy of the other catalog, in another database', async () => {
    const [one, two] = [await populate(prepare({})), prepare({ db: 1 })];
    cpSync(one.box.path('catalog/test/catalog.json'), two.box.path('catalog/test/catalog.json'));
    await expectApart(one, await populate(two));
  });

  it('forward nothing to an agent of the other that listens where their own did', async () => {
    const [one, two] = await Promise.all([populate(prepare({})), populate(prepare({ db: 1 }))]);
    await one.qemuIo('b', 'vm', 'write -P 1 0 4k');
    await two.qemuIo('b', 'vm', 'write -P 2 0 4k');
    await box.must('ln', '-sf', two.box.path('b.sock'), one.box.path('b.sock'));
    const guest = box.start('qemu-io', ['-r', '-f', 'raw', '-c', 'read -v 0 16', one.uri('a', 'vm')]);
    await guest.until('a refusal', () => two.agents.b.stderr.includes('belongs to another cluster'));
    expect(guest.stdout).not.to.include('02 02');
  });

  it('have one coordinator and relay both ways at each step of an upgrade, and of a step back', async () => {
    const cluster = await populate(prepare(OLD));
    let step = 0;
    async function expectWhole() {
      await cluster.untilOneCoordinator();
      for (const [asked, owner] of ['ab', 'ba']) {
        const disk = `vm${++step}`;
        await cluster.create(owner, disk);
        await cluster.qemuIo(owner, disk, 'write -P 5 0 4k');
        await cluster.qemuIo(asked, disk, 'read -P 5 0 4k');
        await cluster.must(asked, 'snapshot', 'create', disk, '--name', 's-relayed');
        expect((await cluster.record(disk)).owner.host).to.equal(owner);
      }
    }
    await cluster.restart('a', ['b']);
    await expectWhole();
    await cluster.must('a', 'coordinator', 'step-down');
    await expectWhole();
    await cluster.restart('b', []);
    await expectWhole();
    await cluster.restart('a', ['a']);
    await expectWhole();
    await cluster.restart('a', []);
    await cluster.untilOneCoordinator();
    await new CatalogIdentity(quietEnvironment, cluster.box.path('catalog/test')).raiseLevel();
    await expectWhole();
  });
});
