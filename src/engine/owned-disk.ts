export type { OwnedDisk } from './control.js'; // TEMPORARY
