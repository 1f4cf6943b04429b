"""The parts of a trial definition that the allocation methods and the statistics stand on."""
