/**
 * Promise 4 for logs whose replicas are on two hosts. A replaced owner does harm only if several faults come together, so these
 * checks look at the three things that keep it harmless: the seal, the holder's refusal and the lease.
 */
import { epochName } from '../../src/log/layout.js';
import { FENCING_MS } from '../../src/log/lease.js';
import { directoryOf } from './durability.js';

/** A holder may go by a read of the fence file that is a second old. A successor reads the log much later. */
const REFUSES_AFTER_MS = 1500;
/** A holder that takes a write begins it within this time, unless its drive is slow. */
const BEGINS_WITHIN_MS = 3;

export class Sealing {
  /** By the name of an epoch: its disk, and the process that owns it, until that process claims the disk again. */
  #owners = new Map();
  /** By the directory of an epoch in one replica: when it was sealed, and what its owner has last sent there since. */
  #seals = new Map();
  /** By the path of a fence file: when a read of it last began. */
  #readAtMs = new Map();

  constructor(site) {
    this.site = site;
  }

  noteClaim(process, name) {
    for (const [epoch, owner] of this.#owners)
      if (owner.process === process && owner.name === name) this.#owners.delete(epoch);
  }

  /** An owner answers nothing before the open epochs that it has found are durably sealed in each replica that it keeps. */
  noteOpened(process, name, claimed, own) {
    const { site } = this;
    this.#owners.set(epochName(own), { process, name });
    for (const epoch of claimed.epochs.filter(({ end }) => !end)) {
      for (const path of this.#fencesOf(name, own, epoch)) {
        const versions = site.volume.names.get(path)?.versionsOf(0) ?? [];
        if (versions.some((it) => it.includes(epoch.key, 0, 'hex')))
          site.fail(`promise 4: ${name} was opened before ${path} was durably sealed`);
      }
    }
  }

  noteCall(operation, target) {
    if (operation === 'read' && target.endsWith('/fence')) this.#readAtMs.set(target, this.site.clock.nowMs());
  }

  /** A successor may seal any one listed replica, so an owner that answers must have looked at each within a lease. */
  checkAnswer(hostId, name, own) {
    const { site } = this;
    // The stated limit: a clock that is put back can hide a suspend.
    if (site.haveClocksJumped) return;
    for (const path of this.#fencesOf(name, own, own))
      if (!(site.clock.nowMs() - this.#readAtMs.get(path) < FENCING_MS))
        site.fail(`promise 4: ${hostId} answered for ${name} without having renewed its lease at ${path}`);
  }

  afterStep(target) {
    if (!target.endsWith('/fence')) return;
    const medium = this.site.volume.names.get(target);
    const directory = target.slice(0, -'fence'.length);
    if (!medium?.bytes.length || medium.hasUnsynced || medium.bytes.some(Boolean) || this.#seals.has(directory)) return;
    const { process } = this.site.hosts.find(({ drive }) => target.startsWith(drive));
    this.#seals.set(directory, { process, atMs: process.nowMs(), epoch: target.split('/').at(-2), sent: [] });
  }

  /** Called with all that reaches a holder from an owner. */
  noteArrival({ host, peer, process }, bytes) {
    for (const [directory, seal] of this.#seals) {
      if (this.#owners.get(seal.epoch)?.process !== peer.process || !directory.startsWith(host.drive)) continue;
      if (process === seal.process && process.nowMs() - seal.atMs < REFUSES_AFTER_MS) continue;
      seal.sent = [...seal.sent.slice(-3), { bytes, atMs: this.site.clock.nowMs() }];
    }
  }

  /** No write that a sealed owner sends lands in a peer's replica. */
  checkWrite(path, data) {
    const { site } = this;
    const seal = this.#seals.get(path.slice(0, path.lastIndexOf('/') + 1));
    if (!seal?.sent.length || path.endsWith('/fence')) return;
    // A successor that has reached two replicas may copy the very same bytes from one to the other.
    if ([...this.#seals.values()].some((other) => other !== seal && other.epoch === seal.epoch)) return;
    if (seal.sent.some(({ bytes, atMs }) => site.clock.nowMs() - atMs < BEGINS_WITHIN_MS && bytes.includes(data)))
      site.fail(`promise 4: a write of a sealed owner landed in ${path}`);
  }

  /** The fence files of an epoch in the listed replicas. There are none once the record has a later epoch than `own`. */
  #fencesOf(name, own, epoch) {
    const { site } = this;
    const { record } = site.guest(name).durability;
    if (epoch.isLocal || own.isLocal || record.epochs.at(-1)?.key !== own.key) return [];
    return record.pools.map((replica) => `${directoryOf(site, record, replica)}${epochName(epoch)}/fence`);
  }
}
