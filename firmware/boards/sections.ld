/* The stack comes first in RAM, so that overflowing it faults instead of corrupting data. */
ENTRY(reset_handler)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) . = ALIGN(8); } > FLASH
    .stack (NOLOAD) : { . += DEFINED(STACK_BYTES) ? STACK_BYTES : LENGTH(RAM) > 8K ? 12K : 2K; stack_top = .; } > RAM
    .bss (NOLOAD) : { bss_start = .; *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM
    .data : { *(.data*) } > RAM
    /DISCARD/ : { *(.ARM.exidx*) }
}
ASSERT(SIZEOF(.data) == 0, "nothing copies initialised variables; set them in code")
