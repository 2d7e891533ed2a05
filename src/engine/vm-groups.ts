import type { SharedState } from '../catalog/record.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { ConsistencyGroup } from '../staging/consistency-group.js';
import { ignore } from '../util/errors.js';

type Vm = NonNullable<SharedState['vm']>;

/** One guest's disks, as far as they are open on this host. */
export class VmGroup {
  readonly tie = new ConsistencyGroup();
  readonly open = new Map<StagedDisk, { name: string; listed: readonly string[] }>();
  /** Disks that are listed, and whose own records were found not to name this guest. */
  strangers = new Set<string>();
  private isComplete = false;

  constructor(readonly name: string) {}

  /** In order. The first one's owner is to have them all. */
  get members(): string[] {
    const here = [...this.open.values()];
    const listed = here.flatMap((it) => it.listed).filter((name) => !this.strangers.has(name));
    return [...new Set([...listed, ...here.map(({ name }) => name)])].sort();
  }

  /** The members that are open on this host. */
  get present(): string[] {
    return [...this.open.values()].map(({ name }) => name);
  }

  get missing(): string[] {
    const here = this.present;
    return this.members.filter((name) => !here.includes(name));
  }

  /** @param hasChanged a disk has come or gone */
  update(hasChanged = false): void {
    const isComplete = this.missing.length === 0;
    if (isComplete !== this.isComplete || hasChanged) this.tie.setComplete((this.isComplete = isComplete));
  }
}

/** Keeps each open disk in the tie of its guest. */
export class VmGroups {
  readonly guests = new Map<string, VmGroup>();

  /** @param onChange told when a guest's disks may have to be brought together */
  constructor(public onChange: (guest: VmGroup) => void = ignore) {}

  /** The group of a disk that is open here. */
  of(disk: string): VmGroup | undefined {
    return [...this.guests.values()].find((group) => group.present.includes(disk));
  }

  guestOf(disk: StagedDisk): VmGroup | undefined {
    return disk.tie && [...this.guests.values()].find((guest) => guest.tie === disk.tie);
  }

  follow(name: string, disk: StagedDisk, vm: Vm | undefined): void {
    const last = this.guestOf(disk);
    if (last?.name !== vm?.name) this.leave(disk);
    if (!vm) return;
    const guest = this.guests.get(vm.name) ?? new VmGroup(vm.name);
    this.guests.set(vm.name, guest);
    if (guest !== last) guest.tie.add(disk);
    guest.open.set(disk, { name, listed: vm.disks });
    guest.strangers = new Set();
    guest.update(guest !== last);
    this.onChange(guest);
  }

  leave(disk: StagedDisk): void {
    const guest = this.guestOf(disk);
    if (!guest) return;
    guest.open.delete(disk);
    guest.tie.remove(disk);
    guest.update(true);
    if (guest.open.size === 0) this.guests.delete(guest.name);
    else this.onChange(guest);
  }
}
